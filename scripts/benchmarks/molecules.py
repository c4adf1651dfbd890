"""Speed of the contact features, and memory on a trajectory the size of the Chignolin one."""

from pathlib import Path
from tempfile import TemporaryDirectory

import mdtraj as md
import numpy as np

from benchmarks.measure import Row, memory_row, peak_memory, race, ratio_row
from koopdict.data.molecules.features import Contacts
from koopdict.data.molecules.files import quiet_mdtraj, read_chunks
from koopdict.systems import hairpin

FRAMES, FRAMES_PER_FILE = 535_000, 10_000
HEAVY_ATOMS = [12, 12, 8, 7, 9, 7, 4, 7, 14, 13]  # of each residue of CLN025
HYDROGENS = [11, 9, 4, 7, 6, 7, 3, 7, 10, 9]
BOX = 4.0  # nm


def rows() -> list[Row]:
    with TemporaryDirectory() as name:
        folder = Path(name)
        write_trajectory(folder)
        return [contact_speed(folder), analysis_memory(folder)]


def write_trajectory(folder: Path) -> None:
    """The hairpin model, with a cloud of atoms for each bead, wrapped into a periodic box."""
    topology = md.Topology()
    chain = topology.add_chain()
    for k, name in enumerate(hairpin.RESIDUES):
        residue = topology.add_residue(name, chain, resSeq=k + 1)
        carbons = [f"C{i}" for i in range(HEAVY_ATOMS[k] - 3)]
        for atom in ["N", "CA", "C", *carbons, *(f"H{i}" for i in range(4, 4 + HYDROGENS[k]))]:
            topology.add_atom(atom, md.element.get_by_symbol(atom[0]), residue)
    bead_of = [atom.residue.index for atom in topology.atoms]

    random = np.random.default_rng(0)
    beads = hairpin.simulate(replicas=10, frames=FRAMES_PER_FILE // 5, seed=0).reshape(-1, 10, 3)
    for number, start in enumerate(range(0, FRAMES, FRAMES_PER_FILE)):
        indices = np.arange(start, min(start + FRAMES_PER_FILE, FRAMES)) % len(beads)
        xyz = beads[indices][:, bead_of] + random.normal(0, 0.03, (len(indices), len(bead_of), 3))
        cell = np.ones((len(xyz), 3))
        frames = md.Trajectory(xyz % BOX, topology, None, BOX * cell, 90 * cell)
        with quiet_mdtraj():
            frames.save(str(folder / f"part-{number:03}.dcd"))
    frames[0].save(str(folder / "topology.pdb"))


def contact_speed(folder: Path) -> Row:
    """Both sides get the same split frames, with their box, in the reader's chunks."""
    topology = md.load_topology(folder / "topology.pdb")
    chunks = list(read_chunks(folder / "part-000.dcd", topology))
    contacts = Contacts(topology, list(range(topology.n_atoms)))

    times = race(
        lambda: list(map(contacts, chunks)), lambda: list(map(md.compute_contacts, chunks))
    )
    return ratio_row(
        "contact features of 10,000 frames, beside mdtraj's compute_contacts", 1, *times
    )


def analysis_memory(folder: Path) -> Row:
    peak = peak_memory(
        "train.py",
        "experiment=chignolin",
        f"data.path='{folder}/part-*.dcd'",
        f"data.topology='{folder}/topology.pdb'",
        f"data.cache='{folder}/cache'",
        f"hydra.run.dir='{folder}/run'",
    )
    return memory_row(f"peak memory of a run on {FRAMES:,} frames of 166 atoms in 54 files", peak)
