import mdtraj as md
import numpy as np
import pytest

from koopdict.errors import InputError
from koopdict.systems import hairpin
from koopdict.systems.chignolin import chignolin, count_transitions


def energy(x):
    """The formula in docs/molecules.md, term by term."""
    total, formed = 0, []
    for i, j in zip(*np.triu_indices(10, 1)):
        r, native = (np.linalg.norm(y[i] - y[j]) for y in (x, hairpin.NATIVE))
        if j - i < 3:
            total += {1: 750, 2: 100}[j - i] * (r - native) ** 2
        else:
            total += 500 * min(r - 0.43, 0) ** 2
            if native < 0.65:
                formed.append(np.exp(-((r - native) ** 2) / (2 * 0.045**2)))
    for i in range(7):
        v, native = (np.linalg.det(np.diff(y[i : i + 4], axis=0)) for y in (x, hairpin.NATIVE))
        total += 2500 * (v - native) ** 2
    return total - 24.7 * np.mean(formed) ** 3


@pytest.mark.parametrize("scale", [1, 0.85])  # squeezed, the cores overlap
def test_forces_match_finite_differences(scale):
    x = scale * hairpin.NATIVE + np.random.default_rng(0).normal(0, 0.02, (10, 3))
    steps = 1e-6 * np.eye(30).reshape(30, 10, 3)
    expected = [(energy(x - step) - energy(x + step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(hairpin.forces(x[:, :, None]).ravel(), expected, atol=1e-4)


def test_bonds_vibrate_as_equipartition_predicts():
    frames = hairpin.simulate(replicas=16, frames=100, seed=0)[:, 10:]
    end_bond = np.linalg.norm(frames[:, :, 0] - frames[:, :, 1], axis=-1)
    assert end_bond.std() == pytest.approx(hairpin.BOND_STIFFNESS**-0.5, rel=0.2)


def test_the_native_structure_is_the_crystal_structure(public_data):
    crystal = md.load(public_data / "chignolin" / "5AWL.pdb")
    beads = crystal.atom_slice(crystal.topology.select("name CA"))
    np.testing.assert_allclose(hairpin.NATIVE, beads.xyz[0], atol=1e-6)
    assert [residue.name for residue in beads.topology.residues] == hairpin.RESIDUES


def test_only_full_passages_count_as_transitions():
    assert count_transitions(np.array([[1, 0.3, 1, 0, 0.6, 0], [1, 1, 0, 0.5, 1, 1]])) == (1, 2)


def test_the_stand_in_is_labelled_and_simulated_once(monkeypatch, tmp_path):
    for name, value in {"REPLICAS": 2, "FRAMES": 20, "WARM_UP_FRAMES": 1}.items():
        monkeypatch.setattr(f"koopdict.systems.chignolin.{name}", value)
    chignolin(cache=tmp_path)
    monkeypatch.delattr(hairpin, "simulate")
    series = chignolin(join=True, dt=200, cache=tmp_path)
    assert [run.shape for run in series.trajectories] == [(20, 28)] * 2
    assert series.dt == 0.2 and not series.warnings
    assert "stand-in" in series.label and "stand-in" in series.molecule.topology.read_text()

    given = chignolin(series.molecule.files, series.molecule.topology, join=True, dt=200)
    assert (given.label, given.dt, given.trajectories[0].shape) == (None, 200, (40, 28))


def test_a_topology_alone_does_not_start_the_stand_in():
    with pytest.raises(InputError, match=r"data\.path"):
        chignolin(topology="chignolin.pdb")
