"""Features of a molecule's frames: distances between residues or atoms, or backbone angles."""

import re
from functools import cached_property

import mdtraj as md
import numpy as np

from koopdict.data.molecules.bonds import BondTree, box_vectors
from koopdict.data.molecules.residues import CAPS, find_chains, name_residues
from koopdict.errors import InputError

MIN_SEPARATION = 3  # nearer residues of a chain always touch
MAX_FEATURES = 50_000


class Contacts:
    """Distances in nm between the closest heavy atoms of pairs of residues."""

    periodic, unit = False, "nm"
    description = "closest heavy-atom distances between residues, in nm"
    advice = (
        f"The molecule has no two residues at least {MIN_SEPARATION} apart, so it has no contacts. "
        "Set data.features=dihedrals, or widen data.selection."
    )

    def __init__(self, topology: md.Topology, atoms: list[int]) -> None:
        chains = find_chains(topology, atoms)
        self._molecule = topology, chains
        names = name_residues(chains)
        heavy = set(heavy_atoms(topology, atoms))

        self.residue_names: list[str] = []
        groups, places = [], []
        for k, chain in enumerate(chains):
            for position, residue in enumerate(chain):
                group = [atom.index for atom in residue.atoms if atom.index in heavy]
                if group and residue.name not in CAPS:
                    self.residue_names.append(names[residue.index])
                    groups.append(group)
                    places.append((k, position))
        self._atoms = [atom for group in groups for atom in group]
        self._starts = np.cumsum([0, *map(len, groups)])
        self._chain, positions = np.array(places, int).reshape(-1, 2).T
        # A residue's partners are all the residues from its first partner on.
        along = positions + self._chain * (topology.n_residues + MIN_SEPARATION)
        self._first_partners = np.searchsorted(along, along + MIN_SEPARATION)
        self.count = int((len(along) - self._first_partners).sum())

    # These are large for a large molecule, so they wait until `count` has been checked.
    @cached_property
    def bond_tree(self) -> BondTree:
        return BondTree(*self._molecule)

    @cached_property
    def pairs(self) -> np.ndarray:
        """(pairs, 2) positions in `residue_names`."""
        return np.argwhere(np.arange(len(self._chain)) >= self._first_partners[:, None])

    @cached_property
    def names(self) -> list[str]:
        return [f"{self.residue_names[i]}_{self.residue_names[j]}" for i, j in self.pairs]

    def __call__(self, frames: md.Trajectory) -> np.ndarray:
        """(frames, pairs)"""
        whole, box = self.bond_tree.make_whole(frames), box_vectors(frames)
        squares, centred_on = [], None
        for residue, partner in enumerate(self._first_partners):
            if partner == len(self._chain):
                break
            if self._chain[residue] != centred_on:
                centred_on = self._chain[residue]
                gathered = self.bond_tree.gather(whole, box, around=centred_on)
                xyz = gathered.transpose(1, 2, 0)[self._atoms].copy()  # frames innermost, for speed
            others = xyz[self._starts[partner] :]
            closest = np.full((len(others), len(frames)), np.inf, np.float32)
            for atom in xyz[self._starts[residue] : self._starts[residue + 1]]:
                offsets = others - atom
                np.minimum(closest, np.einsum("akf,akf->af", offsets, offsets), out=closest)
            bounds = self._starts[partner:-1] - self._starts[partner]
            squares.append(np.minimum.reduceat(closest, bounds))
        return np.sqrt(np.concatenate(squares)).T


class Distances:
    """Distances in nm between all pairs of atoms."""

    periodic, unit = False, "nm"
    description = "distances between atoms, in nm"
    advice = "Distances need at least two atoms. Widen data.selection."

    def __init__(self, topology: md.Topology, atoms: list[int]) -> None:
        check_count(len(atoms) * (len(atoms) - 1) // 2, "distances")
        chains = find_chains(topology, atoms)
        self.bond_tree = BondTree(topology, chains)
        residues = name_residues(chains)
        names: list[str] = []
        for atom in map(topology.atom, atoms):
            name = re.sub(r"\W", "p", f"{residues[atom.residue.index]}_{atom.name}")  # C4' is C4p
            names.append(f"{name}_{atom.index}" if name in names else name)
        pairs = np.column_stack(np.triu_indices(len(atoms), 1))
        self.names = [f"{names[i]}_{names[j]}" for i, j in pairs]
        self._pairs = np.array(atoms, int)[pairs]

    def __call__(self, frames: md.Trajectory) -> np.ndarray:
        """(frames, pairs)"""
        whole, box = self.bond_tree.make_whole(frames), box_vectors(frames)
        distances = np.empty((len(frames), len(self._pairs)), np.float32)
        for k, chain in enumerate(self.bond_tree.chains):
            if (here := np.isin(self._pairs[:, 0], chain)).any():
                gathered = md.Trajectory(self.bond_tree.gather(whole, box, around=k), None)
                distances[:, here] = md.compute_distances(gathered, self._pairs[here], False)
        return distances


class Dihedrals:
    """The backbone angles φ and ψ in radians, residue by residue."""

    periodic, unit = True, "rad"
    description = "backbone dihedral angles, in radians"
    advice = (
        "The molecule has no backbone dihedrals, which need the N, CA and C atoms of a residue and "
        "a neighbour. Set data.features=contacts, or widen data.selection."
    )

    def __init__(self, topology: md.Topology, atoms: list[int]) -> None:
        chains = find_chains(topology, atoms)
        self.bond_tree = BondTree(topology, chains)
        names, selected = name_residues(chains), set(atoms)
        self.names: list[str] = []
        self._quartets = []
        for chain in chains:
            backbone = [
                next((atom.index for atom in residue.atoms_by_name(name)), None)
                for residue in chain
                for name in ("N", "CA", "C")
            ]
            padded = [None, *backbone, None]
            for position, residue in enumerate(chain):
                for angle, start in (("phi", 3 * position), ("psi", 3 * position + 1)):
                    quartet = padded[start : start + 4]
                    # An angle belongs to its residue, whose neighbour need not be selected.
                    if None not in quartet and selected.issuperset(quartet[1:3]):
                        self.names.append(f"{angle}_{names[residue.index]}")
                        self._quartets.append(quartet)

    def __call__(self, frames: md.Trajectory) -> np.ndarray:
        """(frames, angles)"""
        whole = md.Trajectory(self.bond_tree.make_whole(frames), None)
        return md.compute_dihedrals(whole, self._quartets, periodic=False)


FEATURES: dict[str, type[Contacts | Distances | Dihedrals]] = {
    "contacts": Contacts,
    "distances": Distances,
    "dihedrals": Dihedrals,
}


def heavy_atoms(topology: md.Topology, atoms: list[int]) -> list[int]:
    hydrogens = (md.element.hydrogen, md.element.deuterium)
    return [i for i in atoms if topology.atom(i).element not in hydrogens]


def check_count(count: int, features: str) -> None:
    if count > MAX_FEATURES:
        raise InputError(
            f"The molecule has {count:,} {features}; the limit is {MAX_FEATURES:,}. "
            "Choose fewer atoms, as in data.selection='name CA and resSeq 5 to 30'."
        )
