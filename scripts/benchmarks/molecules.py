"""Speed of the contact features, and memory on a trajectory the size of the Chignolin one."""

import subprocess
import sys
import timeit
from pathlib import Path
from tempfile import TemporaryDirectory

import mdtraj as md
import numpy as np

from koopdict.data.molecular_features import Contacts
from koopdict.data.molecular_files import quiet_mdtraj, read_chunks
from koopdict.systems import hairpin

ROOT = Path(__file__).parents[2]
FRAMES, FRAMES_PER_FILE = 535_000, 10_000
HEAVY_ATOMS = [12, 12, 8, 7, 9, 7, 4, 7, 14, 13]  # of each residue of CLN025
HYDROGENS = [11, 9, 4, 7, 6, 7, 3, 7, 10, 9]
BOX = 4.0  # nm
MEMORY_LIMIT = 1.5e9

# A process's peak starts from its parent's size, so a small process launches the measured one.
PRINT_PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""

Row = tuple[str, str, str, bool]


def rows() -> list[Row]:
    """(case, target, measured, met)"""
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

    def seconds(measure) -> float:
        return min(timeit.repeat(lambda: [measure(chunk) for chunk in chunks], number=1, repeat=5))

    ratio = seconds(md.compute_contacts) / seconds(contacts)
    case = "contact features, beside mdtraj's compute_contacts"
    return case, "no slower", f"{ratio:.1f}× as fast", ratio >= 1


def analysis_memory(folder: Path) -> Row:
    peak = peak_memory(
        "train.py",
        "experiment=chignolin",
        f"data.path='{folder}/part-*.dcd'",
        f"data.topology='{folder}/topology.pdb'",
        f"data.cache='{folder}/cache'",
        f"hydra.run.dir='{folder}/run'",
    )
    case = f"peak memory, {FRAMES:,} frames of 166 atoms in 54 files"
    return case, f"under {MEMORY_LIMIT / 1e9} GB", f"{peak / 1e9:.2f} GB", peak < MEMORY_LIMIT


def peak_memory(*arguments: str) -> int:
    """The most resident bytes that Python holds when run with `arguments`."""
    command = [sys.executable, "-c", PRINT_PEAK, sys.executable, *arguments]
    peak = int(subprocess.check_output(command, cwd=ROOT))
    return peak if sys.platform == "darwin" else 1024 * peak


if __name__ == "__main__":
    for row in rows():
        print(*row, sep=" | ")
