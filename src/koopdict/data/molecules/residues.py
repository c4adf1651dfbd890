"""Which residues of a topology make up the molecule, how they form chains, and their names."""

import re
from itertools import pairwise
from string import ascii_uppercase

import mdtraj as md
from mdtraj.core.topology import Residue

from koopdict.errors import InputError

CAPS = {"ACE", "NME", "NMA", "NAC", "NH2", "NHE", "FOR"}
# Ions, and the water models that mdtraj does not know by name.
SOLVENT = re.compile(
    r"(LI|NA|K|RB|CS|MG|CA|ZN|MN|FE|CU|F|CL|BR|I|SOD|POT|CES|CAL|CLA|IOD|ION)\d?[+-]*"
    r"|SO4|PO4|W|WF|PW|SPCE?|T[345]P|TIP5|OPC"
)
LAST_OXYGENS = {"OXT", "OT2", "OC2"}


def select_atoms(topology: md.Topology, selection: str | None) -> list[int]:
    """The selected atoms, or else the polymers with their caps; never water or ions."""
    solute = [residue for residue in topology.residues if not _is_solvent(residue)]
    if selection is None:
        polymers = [residue for residue in solute if _is_polymer(residue)]
        atoms = [atom.index for residue in polymers or solute for atom in residue.atoms]
    else:
        try:
            selected = set(topology.select(selection).tolist())
        except Exception as error:
            raise InputError(
                f"data.selection={selection!r} is not an mdtraj selection. "
                "Examples: 'backbone', 'name CA', 'chainid 0 and resSeq 5 to 30'."
            ) from error
        atoms = [a.index for residue in solute for a in residue.atoms if a.index in selected]
    if not atoms:
        source = "The topology" if selection is None else f"data.selection={selection!r}"
        raise InputError(
            f"{source} has no atoms other than water and ions. "
            "Check data.selection and data.topology."
        )
    return sorted(atoms)


def find_chains(topology: md.Topology, atoms: list[int]) -> list[list[Residue]]:
    """The whole chains to which any of `atoms` belong."""
    residues = [residue for residue in topology.residues if not _is_solvent(residue)]
    chains = [residues[:1]]
    for previous, residue in pairwise(residues):
        if _starts_chain(previous, residue):
            chains.append([])
        chains[-1].append(residue)
    wanted = {topology.atom(index).residue.index for index in atoms}
    return [chain for chain in chains if any(residue.index in wanted for residue in chain)]


def name_residues(chains: list[list[Residue]]) -> dict[int, str]:
    """Distinct identifiers by residue index: TYR1, or A_TYR1 where there are several chains."""
    letters = [(chain[0].chain.chain_id or "").strip() for chain in chains]
    if len(set(letters)) < len(chains) or not all(letters):
        letters = [ascii_uppercase[k % 26] * (k // 26 + 1) for k in range(len(chains))]
    indices: dict[str, int] = {}
    for letter, chain in zip(letters, chains):
        for residue in chain:
            name = f"{letter}_{residue}" if len(chains) > 1 else str(residue)
            name = re.sub(r"\W|^(?=\d)", "_", name)
            while name in indices:  # insertion codes repeat a number
                name += "_"
            indices[name] = residue.index
    return {index: name for name, index in indices.items()}


def _starts_chain(previous: Residue, residue: Residue) -> bool:
    # GRO and prmtop files record no chains, so the signs of a chain's end count too.
    return (
        residue.chain.index != previous.chain.index
        or residue.resSeq < previous.resSeq
        or residue.name == "ACE"
        or any(atom.name in LAST_OXYGENS for atom in previous.atoms)
        or _is_polymer(residue) != _is_polymer(previous)
    )


def _is_solvent(residue: Residue) -> bool:
    small = residue.n_atoms <= 5  # I is also inosine
    return residue.is_water or (small and SOLVENT.fullmatch(residue.name.upper()) is not None)


def _is_polymer(residue: Residue) -> bool:
    # mdtraj's list of amino acids lacks force-field names such as HIE and CYX.
    backbone = any(atom.name in ("CA", "BB", "C4'") for atom in residue.atoms)
    return backbone or residue.is_protein or residue.name in CAPS
