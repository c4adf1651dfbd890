"""Molecular trajectories: `formats`, `files` → `residues` → `bonds` → `features` → `reader`."""

from koopdict.data.molecules.reader import read_molecule as read_molecule
