"""A summary's answer as small tables of text, for the terminal and the report alike."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Table:
    """Rows of text under a title."""

    title: str
    header: list[str]
    rows: list[list[str]]


def number(value: float | None, digits: int = 4, missing: str = "–") -> str:
    """Write a number with its significant digits."""
    return missing if value is None else f"{value:.{digits}g}"


def spectrum_tables(summary: dict[str, Any], most: int) -> list[Table]:
    """Tabulate the leading eigenpairs, the metastable states and the inputs that matter."""
    rows = []
    for index, pair in enumerate(summary["eigenpairs"][:most], 1):
        (real, imaginary), (low, high) = pair["eigenvalue"], pair["timescale_interval"]
        interval = f"{number(low, 3, '∞')} to {number(high, 3, '∞')}" if pair["timescale"] else ""
        value = f"{real:.4f}" + (f"{imaginary:+.4f}i" if imaginary else "")
        residual = f"{pair['residual']:.2f} ({pair['residual_from_model']:.2f})"
        timescale, doubts = number(pair["timescale"]), ", ".join(pair["doubts"])
        rows.append([str(index), value, timescale, interval, residual, doubts])
    header = ["", "eigenvalue", "timescale", "95% interval", "residual (model)", "doubts"]
    tables = [Table(f"Spectrum at a lag time of {summary['lag'] * summary['dt']:g}", header, rows)]
    if summary["states"]:
        rows = [
            [state["name"], f"{state['population']:.1%}", f"{state['share_of_samples']:.1%}"]
            for state in summary["states"]
        ]
        tables.append(Table("Metastable states", ["", "population", "share of samples"], rows))
    if relevance := summary["dictionary"].get("relevance"):
        scales = summary["dictionary"]["length_scales"]
        leading = sorted(relevance, key=relevance.get, reverse=True)[:most]
        rows = [[name, number(scales[name], 3), f"{relevance[name]:.2f}"] for name in leading]
        tables.append(Table("Inputs", ["", "length scale", "relevance"], rows))
    return tables


def parameter_tables(summary: dict[str, Any]) -> list[Table]:
    """Tabulate the parameters inside the terms, if there are any."""
    errors = summary["standard_errors"]["parameters"]
    rows = [[p, number(x, 7), number(errors[p], 2, "∞")] for p, x in summary["parameters"].items()]
    rows += [[name, "unused", ""] for name in summary["unused_parameters"]]
    return [Table("Parameters", ["", "value", "standard error"], rows)] if rows else []


def coefficient_table(summary: dict[str, Any]) -> Table:
    """Tabulate the coefficients."""
    errors = summary["standard_errors"]["coefficients"]
    rows = [
        [name, term, number(value, 7), number(errors[name][term], 2, "∞")]
        for name, terms in summary["coefficients"].items()
        for term, value in terms.items()
    ]
    return Table("Coefficients", ["equation", "term", "value", "standard error"], rows)


def verdict(summary: dict[str, Any]) -> str:
    """Say in one line how training ended and how the model scores."""
    training, score = summary["training"], "VAMP-E" if "eigenvalues" in summary else "R²"
    where = "training" if summary["held_out_score"] is None else "held-out"
    steps = f"{training['steps']} step{'s' * (training['steps'] != 1)}"
    return (
        f"{training['solver']}: {training['status']} after {steps}. "
        f"{score} on {where} data: {number(summary['score'], 6)}."
    )


def headline(summary: dict[str, Any]) -> str:
    """Give the answer in one line."""
    if "equations" in summary:
        return "; ".join(summary["equations"])
    leading = zip(summary["timescales"][:3], summary["doubtful"][1:])
    return "timescales " + ", ".join(number(t) + " (doubtful)" * doubt for t, doubt in leading)
