"""Run the benchmarks, or the parts named, and print a table for each."""

import importlib
import sys
import warnings

PARTS = (
    "discovery",
    "measured",
    "growth",
    "coverage",
    "spectra",
    "features",
    "oscillations",
    "speed",
    "scale",
    "molecules",
    "command",
)


def main() -> None:
    parts = sys.argv[1:] or PARTS
    if unknown := set(parts) - set(PARTS):
        sys.exit(f"There is no part {', '.join(unknown)}. Choose from {', '.join(PARTS)}.")
    for part in parts:
        rows = importlib.import_module(f"benchmarks.{part}").rows
        print(f"\n## {part}\n\n| case | target | measured | met |\n|---|---|---|---|")
        with warnings.catch_warnings(action="ignore"):
            for case, target, measured, met in rows():
                verdict = "" if met is None else "yes" if met else "**no**"
                print(f"| {case} | {target} | {measured} | {verdict} |", flush=True)


if __name__ == "__main__":
    main()
