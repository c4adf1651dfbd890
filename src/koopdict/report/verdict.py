"""The verdict on found equations as a table, for the terminal and the page alike."""

from typing import Any

from koopdict.report.answer import Table, number

_TITLES = {
    "explains": "The equations explain the measurements",
    "approximates": "The equations approximate the measurements: the misfit is above the noise",
    "fails": "The equations fail to explain the measurements",
}


def fit_table(summary: dict[str, Any]) -> Table:
    """Tabulate the misfit beside the noise, both as root mean squares."""
    fit = summary["fit"]
    rows = [
        [name, number(misfit, 2, "∞"), number(fit["noise"][name], 2)]
        for name, misfit in fit["misfit"].items()
    ]
    return Table(_TITLES[fit["verdict"]], ["", "misfit", "noise"], rows)
