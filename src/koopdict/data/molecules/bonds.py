"""Follow a molecule's bonds to mend it where a periodic box has split it."""

from itertools import pairwise, product

import mdtraj as md
import numpy as np
from mdtraj.core.topology import Residue
from scipy.sparse import dok_array
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from koopdict.errors import InputError

LONGEST_BOND = 0.25  # nm; a disulfide bridge has 0.21
LONGEST_ALPHA_CARBON_STEP = 0.6  # nm; a protein has 0.38
SMALLEST_BOX = 0.5  # nm³; programs write a box of 0 or 1 Å where there is none
NEIGHBOUR_CELLS = np.array(list(product((0, -1, 1), repeat=3)), np.float32)


class BondTree:
    """A tree of short links through each chain."""

    def __init__(self, topology: md.Topology, chains: list[list[Residue]]) -> None:
        self.topology = topology
        self.chains = [[a.index for residue in chain for a in residue.atoms] for chain in chains]
        chain_of = {atom: k for k, chain in enumerate(self.chains) for atom in chain}
        self.bonds = [
            (a.index, b.index)
            for a, b in topology.bonds
            if a.index in chain_of and chain_of[a.index] == chain_of.get(b.index)
        ]
        self.steps = [step for chain in chains for step in pairwise(map(anchor_atom, chain))]
        in_file_order = [pair for chain in self.chains for pair in pairwise(chain)]

        # Bonds are the shortest links. The others stand in where a topology lacks them.
        costs = dok_array((topology.n_atoms, topology.n_atoms))
        for cost, links in ((3, in_file_order), (2, self.steps), (1, self.bonds)):
            for link in links:
                costs[min(link), max(link)] = cost
        tree = minimum_spanning_tree(costs.tocsr())
        self.parents = np.arange(topology.n_atoms)
        for chain in self.chains:
            order, parents = breadth_first_order(tree, chain[0], directed=False)
            self.parents[order[1:]] = parents[order[1:]]

    def make_whole(self, frames: md.Trajectory) -> np.ndarray:
        """Coordinates (frames, atoms, 3) in which no chain is split."""
        xyz, box = frames.xyz, box_vectors(frames)
        if box is None:
            return xyz
        jumps = np.rint((xyz - xyz.take(self.parents, axis=1)) @ np.linalg.inv(box))
        if not jumps.any():
            return xyz
        # Add up the jumps between each atom and its root, doubling the reach in each round.
        ancestors = self.parents
        while (ancestors != ancestors[ancestors]).any():
            jumps += jumps.take(ancestors, axis=1)
            ancestors = ancestors[ancestors]
        return xyz - jumps @ box

    def gather(self, whole: np.ndarray, box: np.ndarray | None, around: int) -> np.ndarray:
        """Move each whole chain to its image whose centre is nearest that of chain `around`."""
        if box is None or len(self.chains) == 1:
            return whole
        centres = np.stack([whole[:, chain].mean(axis=1) for chain in self.chains], axis=1)
        offsets = centres - centres[:, [around]]
        # In a triclinic box, rounding may land one cell beside the nearest.
        cells = np.rint(offsets @ np.linalg.inv(box))[:, :, None] + NEIGHBOUR_CELLS
        shifts = cells @ box[:, None]  # (frames, chains, 27, 3)
        nearest = np.linalg.norm(offsets[:, :, None] - shifts, axis=-1).argmin(axis=-1)
        gathered = whole.copy()
        for k, chain in enumerate(self.chains):
            gathered[:, chain] -= shifts[np.arange(len(whole)), k, nearest[:, k]][:, None]
        return gathered

    def check_atom_order(self, frames: md.Trajectory, source: str) -> str | None:
        """Refuse coordinates that make many bonds absurdly long. For a few, give a warning."""
        atoms = list(self.topology.atoms)
        if atomistic := is_atomistic(self.topology):
            # A bond between residues may span a missing loop; one inside a residue cannot.
            links = [(a, b) for a, b in self.bonds if atoms[a].residue is atoms[b].residue]
            limit, tolerated = LONGEST_BOND, 0.05
        else:  # beads may lie at any distance, unless they are alpha carbons
            links = [(a, b) for a, b in self.steps if atoms[a].name == atoms[b].name == "CA"]
            limit, tolerated = LONGEST_ALPHA_CARBON_STEP, 0.25
        if not links:
            return None
        ends = self.make_whole(frames)[:25, np.array(links)]
        lengths = np.median(np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=-1), axis=0)
        absurd = lengths > limit
        # mdtraj guesses bonds from names, and misplaces some hydrogens, such as CHARMM's HT2.
        heavy = np.array(
            [md.element.hydrogen not in (atoms[a].element, atoms[b].element) for a, b in links]
        )
        a, b = links[lengths.argmax()]
        finding = (
            f"The topology gives {absurd.sum()} of {len(links)} bonds absurd lengths in {source}, "
            f"such as {lengths.max():.2f} nm from {atoms[a]} to {atoms[b]}: its atoms may be in "
            "another order. Check that data.topology is the file that the simulation was run with."
        )
        if absurd[heavy].sum() > max(tolerated * heavy.sum(), atomistic):
            raise InputError(finding)
        return finding if atomistic and (absurd[heavy].any() or absurd.mean() > 0.2) else None


def box_vectors(frames: md.Trajectory) -> np.ndarray | None:
    """(frames, 3, 3) with the vectors in rows, or None where there is no real box."""
    lengths, angles = frames.unitcell_lengths, frames.unitcell_angles
    if lengths is None or not (angles.all() and (lengths.prod(axis=1) > SMALLEST_BOX).all()):
        return None
    # mdtraj checks each frame's angles in a slow loop, so it gets each shape of box only once.
    shapes, shape_of = np.unique(angles, axis=0, return_inverse=True)
    directions = md.utils.lengths_and_angles_to_box_vectors(*np.ones_like(shapes.T), *shapes.T)
    return np.stack(directions, axis=1)[shape_of.ravel()] * lengths[:, :, None]


def anchor_atom(residue: Residue) -> int:
    """The atom that stands for a residue: its alpha carbon, or else its first."""
    return next(residue.atoms_by_name("CA"), residue.atom(0)).index


def is_atomistic(topology: md.Topology) -> bool:
    backbones = ({"N", "CA", "C"}, {"C3'", "C4'", "C5'"})
    residues = ({atom.name for atom in residue.atoms} for residue in topology.residues)
    return any(backbone <= names for names in residues for backbone in backbones)
