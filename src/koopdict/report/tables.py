"""Tables written as CSV, among them the one that ends a sweep."""

import csv
import json
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from koopdict.report import answer, terminal


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table in which text stays text: a spreadsheet will not run it as a formula."""

    def inert(cell: Any) -> Any:
        runs = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if runs else cell

    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(inert, header))
        writer.writerows(map(inert, row) for row in rows)


def sweep_table(runs: dict[Path, list[str]], folder: Path) -> int:
    """Print and write the runs (folder: overrides), best first. Gives how many failed."""
    shared = set.intersection(*map(set, runs.values())) if runs else set()
    rows: list[list[Any]] = []
    for run, overrides in runs.items():
        varied = " ".join(each for each in overrides if each not in shared)
        error, result = run / "error.txt", run / "result.json"
        if error.exists():
            outcome: list[Any] = [None, "", f"failed: {error.read_text(encoding='utf-8')}"]
        elif result.exists():
            summary = json.loads(result.read_text(encoding="utf-8"))
            caveat = f" ({summary['label']})" if summary["label"] else ""
            outcome = [
                summary["score"],
                len(summary["warnings"]),
                answer.headline(summary) + caveat,
            ]
        else:
            continue
        rows.append([str(run.relative_to(folder)), varied, *outcome])
    rows.sort(key=lambda row: math.inf if row[2] is None else -row[2])
    header = ["run", "settings", "score", "warnings", "answer"]
    if rows:
        write_csv(folder / "sweep.csv", header, rows)
        text = [[*row[:2], answer.number(row[2], 6), str(row[3]), row[4]] for row in rows]
        title = f"Sweep, best first: {terminal.shown(folder / 'sweep.csv')}"
        terminal.print_table(answer.Table(title, header, text))
    return sum(row[2] is None for row in rows)
