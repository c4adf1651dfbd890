"""Run the benchmarks, or the parts named, and print a table for each."""

import importlib
import sys
import warnings

PARTS = (
    "corpus",
    "discovery",
    "measured",
    "growth",
    "invariance",
    "coverage",
    "laws",
    "noise",
    "functions",
    "fields",
    "field_laws",
    "forces",
    "spectra",
    "sensors",
    "features",
    "oscillations",
    "modes",
    "driven",
    "speed",
    "release",
    "threads",
    "scale",
    "molecules",
    "command",
)
ON_REQUEST = ("corpus:quick", "corpus:unseen", "habits", "habits:quick", "habits:unseen")
MODULES = {"habits": "corpus.habits", "invariance": "corpus.invariance"}  # those in a folder


def main() -> None:
    parts = sys.argv[1:] or PARTS
    if unknown := set(parts) - {*PARTS, *ON_REQUEST}:
        known = ", ".join(PARTS + ON_REQUEST)
        sys.exit(f"There is no part {', '.join(unknown)}. Choose from {known}.")
    for part in parts:
        module, *variant = part.split(":")
        rows = importlib.import_module(f"benchmarks.{MODULES.get(module, module)}").rows
        print(f"\n## {part}\n\n| case | target | measured | met |\n|---|---|---|---|")
        with warnings.catch_warnings(action="ignore"):
            for case, target, measured, met in rows(*variant):
                verdict = "" if met is None else "yes" if met else "**no**"
                print(f"| {case} | {target} | {measured} | {verdict} |", flush=True)


if __name__ == "__main__":
    main()
