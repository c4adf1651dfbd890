"""What the metastable states of a molecule look like: structures and contact frequencies."""

from pathlib import Path

import mdtraj as md
import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from koopdict.data.molecules.bonds import anchor_atom, is_atomistic
from koopdict.data.molecules.features import Contacts
from koopdict.data.molecules.files import read_topology, write_pdb
from koopdict.data.molecules.reader import load_frames
from koopdict.data.molecules.residues import find_chains, name_residues, select_atoms
from koopdict.data.records import Series
from koopdict.report.figures import Figures

STRUCTURES = 10
ATOM_CUTOFF, BEAD_CUTOFF = 0.45, 0.7  # nm; residues nearer than this are in contact
FOLDED_CONTACTS = 3  # a folded state has at least so many more contacts, and half as many again
MAX_TICKS = 20


def state_figures(
    series: Series, members: list[np.ndarray], folder: Path
) -> tuple[list[str], Figures]:
    """Name the states, and draw their structures and contact maps. Writes `folder/<state>.pdb`.

    `members[k]` is (count, 2): trajectory and frame indices in state k, the most typical first.
    """
    assert series.molecule is not None
    maps, residue_names, cutoff = _contact_maps(series, members)
    # Spread over the more typical half, since the very first are extremes or near-duplicates.
    shown = [state[:: max(1, len(state) // (2 * STRUCTURES))][:STRUCTURES] for state in members]
    loaded = load_frames(series.molecule, np.concatenate(shown))
    states = np.repeat(np.arange(len(shown)), [len(state) for state in shown])
    bundles = {k: _superpose(loaded[states == k]) for k in np.unique(states)}
    reach = np.max([np.abs(bundle.xyz).max(axis=(0, 1)) for bundle in bundles.values()], axis=0)

    folder.mkdir(parents=True, exist_ok=True)
    names, figures = _names(maps), {}
    for k, bundle in bundles.items():
        stem, title = names[k].replace(" ", "_"), names[k].capitalize()
        write_pdb(bundle, folder / f"{stem}.pdb", series.label)
        figures[f"{stem}_structures"] = _draw_structures(bundle, reach, title)
        if np.isfinite(maps[k]).any():
            figures[f"{stem}_contacts"] = _draw_contacts(maps[k], residue_names, cutoff, title)
    return names, figures


def _contact_maps(series: Series, members: list[np.ndarray]) -> tuple[np.ndarray, list[str], float]:
    """Frequencies (states, residues, residues), NaN where unmeasured; residue names; the cutoff."""
    assert series.molecule is not None
    topology = read_topology(series.molecule.topology)
    atoms = select_atoms(topology, series.molecule.selection)
    contacts = Contacts(topology, atoms)
    cutoff = ATOM_CUTOFF if is_atomistic(topology.subset(atoms)) else BEAD_CUTOFF
    maps = np.full((len(members), *[len(contacts.residue_names)] * 2), np.nan)
    if contacts.names:
        frames = np.concatenate(members)
        if series.names == contacts.names:
            distances = np.array([series.trajectories[run][frame] for run, frame in frames])
        else:
            loaded = load_frames(series.molecule, frames)
            kept = np.flatnonzero(np.isin(np.sort(np.hstack(contacts.bond_tree.chains)), atoms))
            distances = Contacts(loaded.topology, kept.tolist())(loaded)
        i, j = contacts.pairs.T
        by_state = np.split(distances < cutoff, np.cumsum([len(state) for state in members[:-1]]))
        for frequencies, touching in zip(maps, by_state):
            if len(touching):
                frequencies[i, j] = frequencies[j, i] = touching.mean(axis=0)
    return maps, contacts.residue_names, cutoff


def _names(maps: np.ndarray) -> list[str]:
    """Numbers, or "folded" and "unfolded" for two states that differ clearly in contacts."""
    counts = np.nansum(maps, axis=(1, 2)) / 2
    if len(maps) == 2 and np.isfinite(maps).any(axis=(1, 2)).all():
        fewer, more = sorted(counts)
        if more >= max(fewer + FOLDED_CONTACTS, 1.5 * fewer):
            return ["folded" if count == more else "unfolded" for count in counts]
    return [f"state {k + 1}" for k in range(len(maps))]


def _traces(topology: md.Topology) -> list[list[int]]:
    """The atoms to draw through each chain: alpha carbons, or a short peptide's whole backbone."""
    traces = []
    for chain in find_chains(topology, list(range(topology.n_atoms))):
        backbone = [
            atom.index
            for residue in chain
            for name in ("N", "CA", "CH3", "C")
            for atom in residue.atoms_by_name(name)
        ]
        traces.append(backbone if backbone and len(chain) < 6 else list(map(anchor_atom, chain)))
    return traces


def _superpose(frames: md.Trajectory) -> md.Trajectory:
    """Fit the frames to the first, centre them, and lay their widest directions along x and y."""
    trace = np.concatenate(_traces(frames.topology))
    frames.superpose(frames[0], atom_indices=trace)
    points = frames.xyz[:, trace].reshape(-1, 3)
    centre = points.mean(axis=0)
    axes = np.linalg.eigh((points - centre).T @ (points - centre)).eigenvectors[:, ::-1]
    axes[:, 2] *= np.sign(np.linalg.det(axes))  # a rotation, never a mirror image
    frames.xyz = (frames.xyz - centre) @ axes
    return frames


def _draw_structures(bundle: md.Trajectory, reach: np.ndarray, title: str) -> Figure:
    """Two views, within ±`reach` (3,) so that all states share a scale."""
    topology = bundle.topology
    traces = _traces(topology)
    names = name_residues(find_chains(topology, list(range(topology.n_atoms))))
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    figure.suptitle(f"{title}: backbones of {len(bundle)} structures, the most typical in bold")
    views = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, vertical, view in zip(views, (1, 2), ("Front", "Side")):
        flat = bundle.xyz[:, :, [0, vertical]]
        for k, trace in enumerate(traces):
            x, y = flat[:, trace].T
            axes.plot(x, y, color=f"C{k}", alpha=0.3, linewidth=1.2)
            axes.plot(x[:, 0], y[:, 0], "o-", color=f"C{k}", linewidth=2.5, markersize=4)
        limits = 1.2 * reach[0], 1.3 * reach[1:].max()
        axes.set(xlim=(-limits[0], limits[0]), ylim=(-limits[1], limits[1]), aspect="equal")
        axes.set(title=view, xlabel="nm")
    for end in (end for trace in traces for end in (trace[0], trace[-1])):
        name = names[topology.atom(end).residue.index]
        views[0].annotate(
            name, bundle.xyz[0, end, :2], (0, -14), textcoords="offset points", ha="center"
        )
    views[0].set_ylabel("nm")
    return figure


def _draw_contacts(frequencies: np.ndarray, names: list[str], cutoff: float, title: str) -> Figure:
    figure = Figure(figsize=(5.4, 4.6), layout="constrained")
    axes = figure.subplots()
    colours = colormaps["Blues"].with_extremes(bad="0.85")
    image = axes.imshow(frequencies, cmap=colours, vmin=0, vmax=1, origin="lower")
    ticks = range(0, len(names), -(-len(names) // MAX_TICKS))
    axes.set_xticks(ticks, names[:: ticks.step], rotation=90)
    axes.set_yticks(ticks, names[:: ticks.step])
    axes.set(title=f"{title}: contact frequencies", xlabel="grey: neighbours in the chain")
    figure.colorbar(image, label=f"share of frames within {cutoff:g} nm")
    return figure
