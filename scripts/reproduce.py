"""Run the paper's five experiments with its solver, and set the results beside the known ones."""

import json
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
OUTPUTS = ROOT / "outputs" / "reproduce"
PLOTTED = "plotted only"

# experiment: [(quantity, the paper, the truth, the keys that lead to it in result.json)]
QUANTITIES = {
    "ou": [
        ("λ2", PLOTTED, "0.6065", ["eigenvalues", 1, 0]),
        ("λ3", PLOTTED, "0.3679", ["eigenvalues", 2, 0]),
    ],
    "triple_well": [
        ("λ2", "not given", "0.9610", ["eigenvalues", 1, 0]),
        ("λ3", "not given", "0.6875", ["eigenvalues", 2, 0]),
    ],
    "chignolin": [
        ("features", "28", "28", ["n_features"]),
        ("λ2", "before a gap", "unknown", ["eigenvalues", 1, 0]),
        ("λ3", "after it", "unknown", ["eigenvalues", 2, 0]),
        ("K from least squares", PLOTTED, "0", ["training", "distance_to_least_squares"]),
    ],
    "chua": [
        ("w1", "1.208", "1.208305", ["parameters", "w1"]),
        ("x2 in x1′", "not given", "10.2", ["coefficients", "x1", "x2"]),
        ("sin(w1 x1) in x1′", "not given", "1.122", ["coefficients", "x1", "sin(w1*x1)"]),
    ],
    "heat": [
        ("χ", "-1.095", "-1", ["parameters", "chi"]),
        ("exp(χu) u_x²", "-0.114", "-0.1", ["coefficients", "u", "exp(chi*u)*u_x^2"]),
        ("exp(χu) u_xx", "0.105", "0.1", ["coefficients", "u", "exp(chi*u)*u_xx"]),
    ],
}


def main() -> None:
    lines = ["| experiment | quantity | paper | truth | koopdict |", "|---|---|---|---|---|"]
    for experiment, quantities in QUANTITIES.items():
        folder, started = OUTPUTS / experiment, time.perf_counter()
        settings = [f"experiment={experiment}", "solver=adam", f"hydra.run.dir='{folder}'"]
        subprocess.run([sys.executable, ROOT / "train.py", *settings], check=True)
        result = json.loads((folder / "result.json").read_text(encoding="utf-8"))
        name = f"{experiment}{' stand-in' * bool(result['label'])}"
        name += f" ({time.perf_counter() - started:.0f} s)"
        for quantity, paper, truth, keys in quantities:
            value = result
            for key in keys:
                value = value[key]
            digits = 7 if "equations" in result else 4
            lines.append(f"| {name} | {quantity} | {paper} | {truth} | {value:.{digits}g} |")
            name = ""
    (OUTPUTS / "table.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    print("", *lines, sep="\n")


if __name__ == "__main__":
    main()
