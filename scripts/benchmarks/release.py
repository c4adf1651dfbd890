"""The search's speed beside that of an earlier release, which is taken from the git history."""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import ROOT, Row

RELEASE = "d5445ee"
# Both versions run this, on the problems as the release draws them.
_FITS = """
import json
from dataclasses import replace
from benchmarks.corpus.composed import composition, network
from benchmarks.corpus.problems import designed, draw
from benchmarks.corpus.trials import RIGHT, attempt

seeds = range(56, 105)
problems = [each for each in map(draw, seeds) if each.terms is None]
for seed in seeds[::7]:
    problems.append(designed(seed, composition, noise=0.005, runs=3, samples=100))
    problems.append(designed(seed, network, noise=0.03, runs=3, samples=25))
attempt(draw(25))  # this one pays for imports, and for the compiler of both filters
trials = [attempt(replace(each, terms=None)) for each in problems]
print(json.dumps([(each.seconds, bool(each.error < RIGHT)) for each in trials]))
"""


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder) / "release.tar"
        subprocess.run(["git", "archive", "-o", archive, RELEASE], cwd=ROOT, check=True)
        with tarfile.open(archive) as files:
            files.extractall(folder, filter="data")
        yield beside(Path(folder))


def beside(release: Path) -> Row:
    """Run both at once, so that a busy machine slows them alike, and compare their CPU times."""
    processes = [_begin(checkout / "src", release / "scripts") for checkout in (ROOT, release)]
    ours, theirs = (json.loads(process.communicate()[0]) for process in processes)
    seconds, right = map(sum, zip(*ours))
    seconds_before, right_before = map(sum, zip(*theirs))
    case = f"{len(ours)} drawn problems with no terms, on one thread, beside {RELEASE}"
    measured = (
        f"{seconds_before / seconds:.1f}× ({seconds:.0f} s against {seconds_before:.0f} s); "
        f"{right} right against {right_before}"
    )
    is_met = 3 * seconds <= seconds_before and right >= right_before
    return case, "3× as fast, and no fewer right", measured, is_met


def _begin(source: Path, scripts: Path) -> subprocess.Popen:
    one_thread = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    path = {"PYTHONPATH": f"{source}{os.pathsep}{scripts}"}
    command = [sys.executable, "-c", _FITS]
    return subprocess.Popen(command, env=os.environ | one_thread | path, stdout=subprocess.PIPE)
