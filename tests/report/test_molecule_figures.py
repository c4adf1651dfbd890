import mdtraj as md
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from koopdict.data.molecules import read_molecule
from koopdict.report.molecules import state_figures
from koopdict.systems import hairpin


def members(*ranges):
    return [np.array([(0, frame) for frame in frames], int).reshape(-1, 2) for frames in ranges]


@pytest.fixture
def beads(tmp_path):
    """Twelve straight chains and then twelve hairpins, each turned at random."""
    topology = md.Topology()
    chain = topology.add_chain()
    for number, name in enumerate(hairpin.RESIDUES, start=1):
        topology.add_atom("CA", md.element.carbon, topology.add_residue(name, chain, number))
    shapes = [np.outer(np.arange(10), [0.38, 0, 0])] * 12 + [hairpin.NATIVE] * 12
    frames = md.Trajectory(shapes @ Rotation.random(24, rng=0).as_matrix(), topology)
    frames.save(str(tmp_path / "beads.pdb"))
    return read_molecule(tmp_path / "beads.pdb")


def test_only_two_unlike_states_are_called_folded_and_unfolded(beads, tmp_path):
    def state_names(series, frames):
        return state_figures(series, frames, tmp_path)[0]

    assert state_names(beads, members(range(12), range(12, 24))) == ["unfolded", "folded"]
    assert state_names(beads, members(range(12, 18), range(18, 24))) == ["state 1", "state 2"]
    assert state_names(beads, members([0], [12], [13])) == ["state 1", "state 2", "state 3"]


def test_structures_are_superposed_labelled_and_not_mirrored(beads, tmp_path):
    beads.label = "A stand-in"
    state_figures(beads, members(range(12), range(12, 24)), tmp_path)
    assert (tmp_path / "folded.pdb").read_text().startswith("REMARK 250 A stand-in")
    folded = md.load(tmp_path / "folded.pdb")
    assert len(folded) == 10 and np.ptp(folded.xyz, axis=0).max() < 2e-3
    assert md.rmsd(folded, md.Trajectory(hairpin.NATIVE, folded.topology)).max() < 2e-3


def test_contact_maps_hold_frequencies_on_one_scale(beads, tmp_path):
    _, figures = state_figures(beads, members(range(9, 13), [], [20]), tmp_path)
    assert {stem[:7] for stem in figures} == {"state_1", "state_3"}
    image = figures["state_1_contacts"].axes[0].images[0]
    assert image.get_clim() == (0, 1)
    assert (image.get_array()[1, 8], image.get_array()[0, 4]) == (0.25, 0)


def test_dihedral_features_give_contact_maps_too(public_data, tmp_path):
    file = public_data / "chignolin" / "5AWL.pdb"
    _, figures = state_figures(read_molecule(file, features="dihedrals"), members([0]), tmp_path)
    distances, pairs = md.compute_contacts(md.load(file), periodic=False)
    frequencies = figures["state_1_contacts"].axes[0].images[0].get_array()
    np.testing.assert_array_equal(frequencies[*pairs.T], distances[0] < 0.45)


def test_a_dipeptide_gets_structures_only(public_data, tmp_path):
    folder = public_data / "alanine_dipeptide"
    series = read_molecule(folder / "trajectory-0.dcd", folder / "ala2.pdb", "dihedrals")
    _, figures = state_figures(series, members(range(50), range(50, 99)), tmp_path)
    assert list(figures) == ["state_1_structures", "state_2_structures"]
