"""Chignolin (CLN025): the real trajectory where the user has it, or else a simulated stand-in."""

import logging
from collections.abc import Sequence
from pathlib import Path

import mdtraj as md
import numpy as np

from koopdict.data.cache import cached_folder
from koopdict.data.molecules import read_molecule
from koopdict.data.molecules.files import quiet_mdtraj, write_pdb
from koopdict.data.records import Series
from koopdict.errors import InputError
from koopdict.systems import hairpin

LABEL = "Simulated stand-in (a coarse-grained model), not the real Chignolin trajectory"
REPLICAS, FRAMES, SEED = 48, 5500, 2008
WARM_UP_FRAMES = 500  # dropped, since every replica starts folded
UNFOLDED_BELOW, BARRIER, FOLDED_ABOVE = 0.1, 0.4, 0.7  # shares of the native contacts


def chignolin(
    path: str | Path | Sequence[str] | None = None,
    topology: str | Path | None = None,
    features: str = "contacts",
    selection: str | None = None,
    join: bool = False,
    dt: float | None = None,
    cache: str | Path | None = None,
    weights: str | Path | None = None,
    bias: str | Path | None = None,
    kT: float | None = None,
) -> Series:
    """`read_molecule` on `path`. With no path, the stand-in, which ignores `join` and `dt`."""
    if path is not None:
        return read_molecule(
            path, topology, features, selection, join, dt, cache, weights, bias, kT
        )
    if topology is not None:
        raise InputError("data.topology is set, but not its trajectory. Set data.path= too.")

    # The model's source is in the key, so that a changed model is simulated again.
    key = (Path(hairpin.__file__).read_bytes(), REPLICAS, FRAMES, WARM_UP_FRAMES, SEED)
    folder = cached_folder("chignolin-stand-in", key, _write_stand_in, cache)
    spacing = hairpin.TIME_STEP * hairpin.STEPS_PER_FRAME
    series = read_molecule(
        folder, folder / "native.pdb", features, selection, False, spacing, cache, weights, bias, kT
    )
    series.label = LABEL
    series.notes += (folder / "notes.txt").read_text().splitlines()
    return series


def count_transitions(nativeness: np.ndarray) -> tuple[int, int]:
    """Foldings and unfoldings in (replicas, frames): passages from one threshold to the other."""
    sides = (nativeness > FOLDED_ABOVE).astype(int) - (nativeness < UNFOLDED_BELOW)
    changes = np.concatenate([np.diff(side[side != 0]) for side in sides])
    return int((changes > 0).sum()), int((changes < 0).sum())


def _write_stand_in(folder: Path) -> None:
    logging.getLogger(__name__).info("Simulating the Chignolin stand-in, once: about 25 s.")
    topology = md.Topology()
    chain = topology.add_chain()
    for number, name in enumerate(hairpin.RESIDUES, start=1):
        topology.add_atom("CA", md.element.carbon, topology.add_residue(name, chain, number))
    write_pdb(md.Trajectory(hairpin.NATIVE, topology), folder / "native.pdb", LABEL)

    runs = hairpin.simulate(REPLICAS, WARM_UP_FRAMES + FRAMES, SEED)[:, WARM_UP_FRAMES:]
    with quiet_mdtraj():
        for number, run in enumerate(runs):
            md.Trajectory(run, topology).save_dcd(str(folder / f"stand-in-{number}.dcd"))

    nativeness = np.array([hairpin.nativeness(run) for run in runs])
    foldings, unfoldings = count_transitions(nativeness)
    (folder / "notes.txt").write_text(
        f"The stand-in folds {foldings} times and unfolds {unfoldings} times in {REPLICAS} runs, "
        f"and is folded in {np.mean(nativeness > BARRIER):.0%} of its frames.\n"
        "Its timescales are in the model's own time unit, not in ps.\n"
    )
