"""A summary's answer as small tables of text, for the terminal and the report alike."""

import math
from dataclasses import dataclass
from typing import Any

from koopdict.koopman.forecasts.free_runs import RELIFTED

_MOST_MODES = 30  # in the table of a ringing record


@dataclass(frozen=True)
class Table:
    """Rows of text under a title."""

    title: str
    header: list[str]
    rows: list[list[str]]


def number(value: float | None, digits: int = 4, missing: str = "–") -> str:
    """Write a number with its significant digits."""
    return missing if value is None else f"{value:.{digits}g}"


def supported(value: float, error: float | None) -> str:
    """Write a number down to the second digit of its standard error, with 2 to 7 digits."""
    if not (value and error and math.isfinite(error) and math.isfinite(value)):
        return number(value, 4 if error is None or error else 7)
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{float(number(value, min(max(digits, 2), 7))):.7g}"


def percent(share: float) -> str:
    """Write a share so that a small one does not read as none."""
    return f"{share:.1%}" if share >= 0.001 else f"{100 * share:.1g}%"


def with_unit(name: str, unit: str | None) -> str:
    """Label a quantity."""
    return f"{name} ({unit})" if unit else name


def frequency_unit(summary: dict[str, Any]) -> str:
    """Name the unit of a mode's frequency."""
    unit = summary.get("time_unit")
    return "Hz" if unit == "s" else f"cycles per {unit or 'unit of time'}"


def is_modal(summary: dict[str, Any]) -> bool:
    """Tell whether a Koopman model was made of a ringing record's poles."""
    return summary.get("modes_from", "eigenpairs") != "eigenpairs"


def modes(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """Give the table of modes; for a model of an earlier release, what its eigenpairs tell."""
    if "modes" in summary:
        return summary["modes"]
    return [
        {
            "frequency": pair["frequency"] / math.tau,
            "damping_ratio": -pair["growth_rate"]
            / math.hypot(pair["growth_rate"], pair["frequency"]),
            "growth_rate": pair["growth_rate"],
            "variance_share": pair["variance_share"],
        }
        for pair in summary["eigenpairs"]
        if pair.get("oscillates") and "variance_share" in pair
        if pair["eigenvalue"][1] > 0 and not pair["doubtful"]
    ]


def spectrum_tables(summary: dict[str, Any], most: int) -> list[Table]:
    """Tabulate the leading eigenpairs, oscillations, states, and the inputs that matter."""
    summary = {"time_unit": None, "passage_times": []} | summary  # the first release had neither
    if is_modal(summary):
        return _mode_tables(summary, _MOST_MODES) + _background_tables(summary)
    rows, unit = [], summary["time_unit"]
    for index, pair in enumerate(summary["eigenpairs"][:most], 1):
        (real, imaginary), (low, high) = pair["eigenvalue"], pair["timescale_interval"]
        interval = f"{number(low, 3, '∞')} to {number(high, 3, '∞')}" if pair["timescale"] else ""
        value = f"{real:.4f}" + (f"{imaginary:+.4f}i" if imaginary else "")
        own = pair["residual_from_model"]
        residual = f"{pair['residual']:.2f}" + ("" if own is None else f" ({own:.2f})")
        timescale, doubts = number(pair["timescale"]), ", ".join(pair["doubts"])
        rows.append([str(index), value, timescale, interval, residual, doubts])
    header = [
        "",
        "eigenvalue",
        with_unit("timescale", unit),
        "95% interval",
        "residual (model)",
        "doubts",
    ]
    title = f"Spectrum at a lag time of {summary['lag'] * summary['dt']:g} {unit or ''}".strip()
    title += ", with the inputs held still" * bool(summary.get("inputs"))
    tables = [
        *_free_run_tables(summary),
        Table(title, header, rows),
        *_mode_tables(summary, most),
        *_state_tables(summary),
    ]
    rows = [
        [str(j + 1), ", ".join(f"{name} {size:.2f}" for name, size in pair["inputs"].items())]
        for j, pair in enumerate(summary["eigenpairs"][:4])
        if pair.get("inputs") and pair["eigenvalue"][1] >= 0 and not pair["doubtful"]
    ]
    if rows and summary["n_features"] > 2 and not summary.get("inputs"):
        tables.append(Table("The slow processes rest on", ["", "inputs, by correlation"], rows))
    if relevance := summary["dictionary"].get("relevance"):
        scales = summary["dictionary"]["length_scales"]
        leading = sorted(relevance, key=relevance.get, reverse=True)[:most]
        rows = [[name, number(scales[name], 3), f"{relevance[name]:.2f}"] for name in leading]
        tables.append(Table("Inputs", ["", "length scale", "relevance"], rows))
    return tables


def forecasts(summary: dict[str, Any]) -> bool:
    """Tell whether free runs are a part of the answer: with inputs, or if they lift again."""
    runs = summary.get("free_run")
    return bool(runs and (summary["inputs"] or runs["stepping"] == RELIFTED))


def _free_run_tables(summary: dict[str, Any]) -> list[Table]:
    if not forecasts(summary):
        return []
    runs = summary["free_run"]
    horizon = len(runs["errors"][runs["stepping"]])
    steps = sorted({1, min(10, horizon), horizon})
    rows = [
        [name + " (used)" * (name == runs["stepping"]), *(percent(errors[k - 1]) for k in steps)]
        for name, errors in runs["errors"].items()
    ]
    where = "held-out" if runs["held_out"] else "training"
    title = f"Error of free runs on {where} data, as a share of the states' spread"
    return [Table(title, ["stepping", *(f"{k} step{'s' * (k > 1)}" for k in steps)], rows)]


def _mode_tables(summary: dict[str, Any], most: int) -> list[Table]:
    """Tabulate the modes with the most variance, by rising frequency."""
    numbered = list(enumerate(modes(summary), 1))
    largest = sorted(numbered, key=lambda each: -each[1]["variance_share"])[:most]
    rows = [[str(place), *_mode_cells(mode)] for place, mode in sorted(largest)]
    header = [
        "",
        with_unit("frequency", "Hz" if summary["time_unit"] == "s" else "cycles"),
        with_unit("period", summary["time_unit"]),
        "damping (%)",
        "growth rate",
        "variance",
    ]
    title = "Modes, with 95% margins"
    if len(numbered) > most:
        title += f": the {most} largest of {len(numbered)}"
    return [Table(title, header, rows)] if rows else []


def _mode_cells(mode: dict[str, Any]) -> list[str]:
    def with_margin(key: str, factor: float = 1) -> str:
        value, limits = factor * mode[key], mode.get(f"{key}_interval", [None])
        if None in limits:
            return number(value)
        margin = factor * max(abs(limit - mode[key]) for limit in limits)
        return f"{supported(value, margin)} ± {number(margin, 2)}"

    period, share = number(1 / abs(mode["frequency"])), percent(mode["variance_share"])
    damping, growth = with_margin("damping_ratio", 100), number(mode["growth_rate"], 3)
    return [with_margin("frequency"), period, damping, growth, share]


def _background_tables(summary: dict[str, Any]) -> list[Table]:
    """Tabulate the poles of a ringing record that are no modes: decays, drifts and broad swings."""
    rows = [
        [
            number(pair["timescale"]),
            number(pair["period"]),
            percent(pair["variance_share"]),
            ", ".join(pair["doubts"]),
        ]
        for pair in summary["eigenpairs"]
        if pair["variance_share"] and pair["eigenvalue"][1] >= 0
        if pair["doubtful"] or not pair["oscillates"]
    ]
    times = [with_unit(name, summary["time_unit"]) for name in ("timescale", "period")]
    return [Table("Other processes", [*times, "variance", "doubts"], rows)] if rows else []


def _state_tables(summary: dict[str, Any]) -> list[Table]:
    states, names = summary["states"], [state["name"] for state in summary["states"]]
    rows = [
        [
            s["name"],
            percent(s["population"]),
            number(s["free_energy"] and round(s["free_energy"], 9), 3, "∞")
            if "free_energy" in s
            else "",
            percent(s["share_of_samples"]),
        ]
        for s in states
    ]
    times = [
        [name, *(number(time, 3) if time != 0 else "" for time in row)]
        for name, row in zip(names, summary["passage_times"])
    ]
    tables = [
        Table(
            "Metastable states", ["", "population", "free energy (kT)", "share of samples"], rows
        ),
        Table(
            with_unit("Mean first passage times", summary["time_unit"]),
            ["from \\ to", *names],
            times,
        ),
    ]
    return tables if states else []


def parameter_tables(summary: dict[str, Any], most: int = 50) -> list[Table]:
    """Tabulate the parameters or a law's constants, and those of up to `most` runs."""
    errors, intervals = summary["standard_errors"]["parameters"], summary.get("intervals", {})
    own = list(next(iter(summary.get("run_intervals", [])), []))
    scatter = summary.get("scatter", {})
    remarks = dict.fromkeys(own, " (mean)") | dict.fromkeys(scatter, " (median)")
    rows = [
        [
            name + remarks.get(name, ""),
            supported(x, errors[name]),
            number(errors[name], 2, "∞"),
            _span(intervals.get(name)),
        ]
        for name, x in summary["parameters"].items()
    ]
    rows += [[name, "unused", "", ""] for name in summary["unused_parameters"]]
    header = ["", "value", "standard error", "95% interval"][: 3 + bool(intervals)]
    rows = [row[: len(header)] for row in rows]
    # Summaries up to format 3 name neither their method nor their runs.
    is_a_law = summary["method"].startswith("law") if "method" in summary else bool(intervals)
    title = "Constants" if is_a_law else "Parameters"
    by_run = []
    if own:
        labels = summary.get("run_ids") or range(1, len(summary["runs"]) + 1)
        by_run = [
            [str(label), *(f"{number(run[name])} ({_span(ends[name])})" for name in own)]
            for label, run, ends in zip(labels, summary["runs"][:most], summary["run_intervals"])
        ]
    tables = [
        Table(title, header, rows),
        Table(
            "The population's scatter; in the logarithm, for a positive constant",
            ["", "standard deviation"],
            [[name, number(size, 2)] for name, size in scatter.items()],
        ),
        Table("Each run's constants, with 95% intervals", ["run", *own], by_run),
    ]
    return [table for table in tables if table.rows]


def _span(interval: list[float | None] | None) -> str:
    for digits in range(3, 9):  # as many as part the two ends
        low, high = (number(end, digits, "") for end in interval or (None, None))
        if low != high:
            break
    if low and high:
        return f"{low} to {high}"
    return f"above {low}" if low else f"below {high}" if high else "open" * bool(interval)


def coefficient_table(summary: dict[str, Any]) -> Table:
    """Tabulate the coefficients."""
    errors = summary["standard_errors"]["coefficients"]
    rows = [
        [name, term, supported(value, errors[name][term]), number(errors[name][term], 2, "∞")]
        for name, terms in summary["coefficients"].items()
        for term, value in terms.items()
    ]
    force = summary.get("diffusion", {})
    rows += [
        [
            f"σ² of {name}",
            term,
            supported(value, force["standard_errors"][name][term]),
            number(force["standard_errors"][name][term], 2, "∞"),
        ]
        for name, terms in force.get("coefficients", {}).items()
        for term, value in terms.items()
    ]
    return Table("Coefficients", ["equation", "term", "value", "standard error"], rows)


def verdict(summary: dict[str, Any]) -> str:
    """Say in one line how the optimiser that gave the answer ended, and it scores."""
    training, score = summary["training"], "R²"
    if "eigenvalues" in summary:
        score = "R² of free runs" if summary.get("inputs") else "VAMP-E"
    where = "training" if summary["held_out_score"] is None else "held-out"
    unit = {"multistart": "start", "search": "fit"}.get(training["solver"], "step")
    steps = f"{training['steps']} {unit}{'s' * (training['steps'] != 1)}"
    return (
        f"{training['solver']}: {training['status']} after {steps}. "
        f"{score} on {where} data: {number(summary['score'], 6)}."
    )


def is_a_whole_law(summary: dict[str, Any]) -> bool:
    """Tell whether the user wrote all of the equations."""
    return summary.get("method", "").startswith("law") and not summary["terms"]


def headline(summary: dict[str, Any]) -> str:
    """Give the answer in one line."""
    if "equations" in summary:
        equations = "; ".join(summary["equations"])
        if summary["fit"].get("singled_out") is not False:
            return equations
        return f"{equations} ({'in doubt' if is_a_whole_law(summary) else 'not singled out'})"
    if summary.get("inputs"):
        errors = summary["free_run"]["errors"][summary["free_run"]["stepping"]]
        return f"free runs miss by {percent(errors[-1])} after {len(errors)} steps"
    slowest = summary["eigenpairs"][1]
    if is_modal(summary) or (slowest.get("oscillates") and not slowest["doubtful"]):
        largest = sorted(modes(summary), key=lambda mode: -mode["variance_share"])[:3]
        return "periods " + ", ".join(number(1 / abs(mode["frequency"])) for mode in largest)
    leading = zip(summary["timescales"][:3], summary["doubtful"][1:])
    return "timescales " + ", ".join(number(t) + " (doubtful)" * doubt for t, doubt in leading)
