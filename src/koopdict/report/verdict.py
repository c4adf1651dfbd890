"""The verdict on found equations as tables, for the terminal and the page alike."""

from typing import Any

from koopdict.report.answer import Table, is_a_whole_law, number

_TITLES = {
    "explains": "The equations explain the measurements",
    "approximates": "The equations approximate the measurements: the misfit is above the noise",
    "fails": "The equations fail to explain the measurements",
}
_SINGLED_OUT = {True: ". The data single them out", False: ". The data do not single them out"}
_REFUTED = "The equations approximate the measurements: records simulated from them look different"
_DETERMINED = {
    True: ". The data determine their constants",
    False: ". Their constants are in doubt",
}


def fit_table(summary: dict[str, Any]) -> Table:
    """Tabulate the misfit beside the noise, as root mean squares, and each variable's range."""
    fit = summary["fit"]
    ranges = (fit.get("evidence") or {}).get("ranges", {})
    columns = {
        key: {x: number(size, 2, "∞") for x, size in fit[key].items()}
        for key in ("misfit", "noise")
    }
    if "dW" in "".join(summary["equations"]):
        columns["noise and force"] = {x: number(size, 2) for x, size in fit["expected"].items()}
    if ranges:
        columns["tested range"] = {
            x: " to ".join(number(end, 3) for end in own) for x, own in ranges.items()
        }
    rows = [
        [name, *(own.get(name, "") for own in columns.values())] for name in fit["misfit"] | ranges
    ]
    return Table(_title(summary), ["", *columns], rows)


def _title(summary: dict[str, Any]) -> str:
    fit = summary["fit"]
    title = _TITLES[fit["verdict"]]
    if fit["verdict"] == "approximates" and failed_checks(summary):
        title = _REFUTED
    singled_out = fit.get("singled_out")
    if singled_out is None:
        return title
    if is_a_whole_law(summary):  # no other equations were tried
        return title + _DETERMINED[singled_out]
    title += _SINGLED_OUT[singled_out]
    if singled_out and (fit.get("evidence") or {}).get("ranges"):
        title += ", within the tested range"
    return title


def failed_checks(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """List them. Summaries up to format 3 have no checks."""
    return [check for check in summary.get("checks", []) if not check["passed"]]


def process_tables(summary: dict[str, Any]) -> list[Table]:
    """Tabulate the reactions, or else the terms that several equations share, and what is kept."""
    reactions = [each.split(" at the rate ") for each in summary.get("reactions", [])]
    processes = [
        [
            each["term"],
            number(each["rate"]),
            ", ".join(f"{name} {ratio:+d}" for name, ratio in each["changes"].items()),
        ]
        for each in summary.get("processes", [])
    ]
    tables = [
        Table("Reactions", ["", "rate"], reactions)
        if reactions
        else Table("Processes in several equations", ["term", "rate", "changes"], processes),
        Table("Conserved", ["sum"], [[each] for each in summary.get("conserved", [])]),
    ]
    return [table for table in tables if table.rows]
