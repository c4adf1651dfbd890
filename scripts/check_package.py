"""Install the wheel, and the last commit through git, and run each from an empty folder."""

import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).resolve().parents[1]


def check(requirement: str) -> None:
    """The dependencies are this environment's; koopdict itself comes from the installation."""
    with TemporaryDirectory() as site, TemporaryDirectory() as empty:
        install = ["install", "--quiet", "--no-deps", "--target", site, requirement]
        subprocess.run([sys.executable, "-m", "pip", *install], check=True)
        options = {"cwd": empty, "env": os.environ | {"PYTHONPATH": site}}
        where = "from koopdict.cli import CONFIGS; print(CONFIGS)"
        configs = subprocess.check_output([sys.executable, "-c", where], text=True, **options)
        assert Path(configs.strip()).is_relative_to(site), f"the configs came from {configs}"
        subprocess.run([f"{site}/bin/koopdict", "experiment=ou"], check=True, **options)
        (report,) = Path(empty).glob("outputs/*/*/report.html")
        second = json.loads(report.with_name("result.json").read_text())["eigenvalues"][1][0]
        assert abs(second - 0.6065) < 0.03, f"the second eigenvalue is {second}"
    print(f"{requirement} installs and runs.")


if __name__ == "__main__":
    with TemporaryDirectory() as dist:
        build = [sys.executable, "-m", "build", "--outdir", dist, ROOT]
        subprocess.run(build, check=True, stdout=subprocess.DEVNULL)
        check(str(next(Path(dist).glob("*.whl"))))
    if (ROOT / ".git").exists():
        check(f"git+{ROOT.as_uri()}")
