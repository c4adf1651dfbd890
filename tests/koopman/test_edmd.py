import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from koopdict import (
    EDMD,
    Coordinates,
    Fourier,
    Gaussians,
    InputError,
    Kernel,
    KoopdictWarning,
    Monomials,
    Solver,
    Terms,
)
from koopdict.data.molecules import read_molecule
from koopdict.koopman.samples import pairs as pairs_module
from koopdict.systems import diffusions

EXACT = np.exp([-0.5, -1])


def double_well(seed, samples, beta=3.0, start=1.0):
    """Samples 0.1 apart of diffusion in (x² − 1)²."""
    kicks = np.random.default_rng(seed).normal(0, np.sqrt(0.01 / beta), (samples, 20)).tolist()
    x, path = start, []
    for row in kicks:
        for kick in row:
            x += 0.02 * x * (1 - x * x) + kick
        path.append(x)
    return np.array(path)


def double_well_eigenvalue(lag_time, beta=3.0):
    """From the generator, discretised on a grid."""
    x, h = np.linspace(-2, 2, 400, retstep=True)
    steps = np.diff((x**2 - 1) ** 2)
    rates = np.diag(np.exp(-beta * steps / 2), 1) + np.diag(np.exp(beta * steps / 2), -1)
    generator = (rates - np.diag(rates.sum(1))) / (beta * h * h)
    return np.exp(lag_time * np.sort(np.linalg.eigvals(generator).real)[-2])


def test_a_fixed_dictionary_gives_plain_least_squares(walk):
    model = EDMD(Terms(["1", "x1", "x2", "x1^2", "sin(x2)"]), lag=2).fit([walk[:1500], walk[1500:]])
    psi = np.c_[np.ones(len(walk)), walk, walk[:, 0] ** 2, np.sin(walk[:, 1])]
    starts = np.r_[0:1498, 1500:3998]
    expected = np.linalg.eigvals(np.linalg.lstsq(psi[starts], psi[starts + 2])[0])
    np.testing.assert_allclose(
        np.sort_complex(model.eigenvalues_), np.sort_complex(expected), atol=1e-9
    )
    forecast = psi @ np.linalg.lstsq(psi[starts], walk[starts + 2])[0]
    np.testing.assert_allclose(model.predict(walk), forecast, atol=1e-8)
    np.testing.assert_allclose(model.transform(walk) @ model.modes_, walk, atol=1e-8)


@pytest.mark.parametrize("seed", range(10))
def test_the_papers_ornstein_uhlenbeck_from_its_poor_start(seed):
    start = Gaussians(14, diffusions.lopsided_centres(14), bandwidth=0.2)
    model = EDMD(start, solver="adam", seed=seed).fit_record(
        diffusions.ornstein_uhlenbeck(seed=seed)
    )
    errors = np.abs(model.eigenvalues_[:4] - np.exp(-0.5 * np.arange(4)))
    assert (errors < [0.005, 0.03, 0.04, 0.08]).all()
    x = np.linspace(-2, 2, 201)
    root_density = np.exp(-(x**2))
    for k, exact, least in [(1, x, 0.98), (2, 4 * x**2 - 1, 0.95)]:
        found, exact = root_density * model.transform(x)[:, k].real, root_density * exact
        assert abs(found @ exact) / np.linalg.norm(found) / np.linalg.norm(exact) >= least


@pytest.mark.slow
def test_stationary_ornstein_uhlenbeck_on_twenty_seeds(stationary_ou):
    right = 0
    for seed in range(20):
        model = EDMD(seed=seed).fit(*stationary_ou(seed))
        right += (np.abs(model.eigenvalues_[1:3] - EXACT) < [0.05, 0.08]).all()
        assert (np.abs(model.eigenvalues_) <= 1.01)[~np.array(model.summary()["doubtful"])].all()
    assert right >= 19


@pytest.mark.parametrize("change", [lambda x: 1e-4 * x, lambda x: 1e4 * x, lambda x: x + 1000])
def test_units_and_offsets_do_not_matter(stationary_ou, change):
    x, y = stationary_ou()
    plain, changed = EDMD().fit(x, y), EDMD().fit(change(x), change(y))
    np.testing.assert_allclose(changed.eigenvalues_[:4], plain.eigenvalues_[:4], atol=0.01)


@pytest.mark.parametrize(
    ("model", "change"),
    [
        (EDMD(), lambda x: np.c_[x, np.full(len(x), 0.1)]),
        (EDMD(Monomials(3)), lambda x: np.c_[x, np.full(len(x), 0.1)]),
        (EDMD(), lambda x: np.c_[x, x]),
        (EDMD(Gaussians(2, [50, 60])), np.copy),
        (EDMD(Fourier(3)), np.copy),
        (EDMD(batch_size=5), np.copy),
        *(
            (EDMD(Gaussians(8), solver=name, max_steps=150), np.copy)
            for name in ("gd", "sgd", "nesterov")
        ),
    ],
)
def test_awkward_cases_and_every_solver_give_the_right_spectrum(stationary_ou, model, change):
    model.fit(*map(change, stationary_ou()))
    np.testing.assert_allclose(model.eigenvalues_[1:3], EXACT, atol=0.05)


@pytest.mark.parametrize(
    ("model", "data", "cause"),
    [
        (EDMD(solver="adam", batch_size=5), (500, 1), "batch of 5"),
        (EDMD(), (9, 10), "too few"),
        (EDMD(Coordinates()), (9, 10), "too few"),
        (EDMD(solver="newton"), (500, 1), "no solver"),
        (EDMD(validation_fraction=1), (500, 1), "validation_fraction"),
        (EDMD(dt=-1), (500, 1), "positive"),
        (EDMD(Terms(["log(x1)"])), (500, 1), "NaN or overflows"),
        (EDMD(Gaussians(2, [50, 60], 0.1, trainable=False)), (500, 1), "constant on the data"),
    ],
)
def test_what_cannot_work_is_named(model, data, cause):
    with pytest.raises(InputError, match=cause):
        model.fit(np.random.default_rng(0).normal(size=data))


@pytest.mark.parametrize("dimension", [1, 5])
def test_white_noise_has_no_slow_process(dimension):
    with pytest.warns(KoopdictWarning, match="No slow process"):
        summary = EDMD().fit(np.random.default_rng(0).normal(size=(3000, dimension))).summary()
    assert all(summary["doubtful"][1:])
    assert max(summary["timescales"]) < 1
    assert not summary["states"]


def test_trajectories_in_different_wells_do_not_connect():
    runs = [double_well(seed, 2000, beta=25, start=start) for seed, start in enumerate((1, -1))]
    with pytest.warns(KoopdictWarning, match="do not connect"):
        assert EDMD(lag=2).fit(runs).summary()["n_pairs"] == 2 * 1998


def test_a_noisy_rotation_and_its_forecasts():
    eigenvalue = 0.95 * np.exp(0.4j)
    z = lfilter([1], [1, -eigenvalue], np.random.default_rng(0).normal(size=(10_000, 2)) @ [1, 1j])
    x = np.c_[z.real, z.imag]
    model = EDMD().fit(x)
    np.testing.assert_allclose(model.eigenvalues_[1:3], [eigenvalue, eigenvalue.conj()], atol=0.02)
    for steps in (1, 8):
        expected = eigenvalue**steps * z
        error = model.predict(x, steps) @ [1, 1j] - expected
        assert np.linalg.norm(error) < 0.12 * np.linalg.norm(expected)
    assert abs(np.corrcoef(model.transform(x)[:, 1], z)[0, 1]) > 0.98


@pytest.mark.parametrize("noise", [0, 0.003])
def test_training_does_not_spoil_nearly_deterministic_data(noise):
    eigenvalue = (0.98 if noise else 1) * np.exp(0.2j)
    kicks = noise * np.random.default_rng(0).normal(size=(2000, 2)) @ [1, 1j]
    z = lfilter([1], [1, -eigenvalue], np.r_[3, kicks])
    model = EDMD().fit(np.c_[z.real, z.imag])
    assert np.abs(model.eigenvalues_ - eigenvalue).min() < 0.02
    error = model.predict(np.c_[z.real, z.imag]) @ [1, 1j] - eigenvalue * z
    assert np.linalg.norm(error) < 0.03 * np.linalg.norm(z)


def test_a_counter_among_the_columns_and_a_circulation_are_noticed(walk):
    with pytest.warns(KoopdictWarning, match="x3 rises in even steps"):
        EDMD(Coordinates()).fit(np.c_[walk, np.arange(len(walk))])
    with pytest.warns(KoopdictWarning, match="circulate"):
        EDMD(Coordinates(), reversible=True).fit(np.c_[walk[1:, 1], walk[:-1, 1]])


def test_forecasts_of_an_angle_wrap_around():
    angle = np.random.default_rng(0).normal(0.5, 0.1, 4000).cumsum() % (2 * np.pi) - np.pi
    forecast = EDMD(Gaussians(12, periodic=True)).fit(angle).predict(np.array([3.0, -1.0]))
    np.testing.assert_allclose(forecast[:, 0], [3.5 - 2 * np.pi, -0.5], atol=0.03)


def test_the_kernel_singles_out_the_slow_input():
    x = np.random.default_rng(0).normal(size=(20_000, 10)) * np.geomspace(0.01, 100, 10)
    x[:, 3] = double_well(0, len(x))
    model = EDMD(Kernel(), lag=5).fit(x)
    assert model.eigenvalues_[1] == pytest.approx(double_well_eigenvalue(0.5), abs=0.02)
    relevance = model.summary()["dictionary"]["relevance"]
    assert relevance.pop("x4") == 1
    assert max(relevance.values()) < 0.15


def test_the_reversible_estimate_is_that_of_both_directions(walk):
    model = EDMD(Monomials(3), reversible=True).fit(walk)
    both = EDMD(Monomials(3)).fit([walk, walk[::-1]])
    assert np.isrealobj(model.eigenvalues_)
    np.testing.assert_allclose(model.eigenvalues_, both.eigenvalues_, atol=1e-9)
    with pytest.warns(KoopdictWarning, match="not at equilibrium"):
        EDMD(Monomials(3), reversible=True).fit(walk, 0.3 * walk + 2)


@pytest.mark.parametrize("name", ["adam", "gd", "nesterov"])
def test_the_iterated_matrix_reaches_least_squares(walk, name):
    model = EDMD(Monomials(2), solver=Solver(name, precondition=False)).fit(walk)
    assert model.history_["loss/distance_to_least_squares"][0, 1] > 0.01
    assert model.summary()["training"]["status"] == "converged"
    assert model.summary()["training"]["distance_to_least_squares"] < 1e-5


def test_an_l1_penalty_zeroes_the_weak_couplings(walk):
    model = EDMD(Coordinates(), solver=Solver("gd", l1=0.2), max_steps=5).fit(walk)
    np.testing.assert_allclose(model.model_.matrix[1:, 1:], np.diag([0.8, 0.4]), atol=0.03)
    assert model.model_.matrix[1, 2] == model.model_.matrix[2, 1] == 0


def test_the_best_held_out_dictionary_is_kept(stationary_ou):
    x, y = stationary_ou(3, 1000)
    model = EDMD().fit(x, y)
    steps, scores = model.history_["score/held_out"].T
    assert model.summary()["score"] == pytest.approx(scores.max(), abs=1e-4)
    best = int(steps[scores == model.summary()["score"]][0])
    assert best < steps[-1]
    stopped = EDMD(max_steps=best + 1).fit(x, y)
    assert torch.equal(stopped.dictionary_.position(), model.dictionary_.position())


def test_a_streamed_file_gives_the_result_from_memory(walk, tmp_path, monkeypatch):
    np.save(tmp_path / "walk.npy", walk)
    expected = EDMD(max_steps=10).fit(walk).eigenvalues_
    monkeypatch.setattr(pairs_module, "RESIDENT_NUMBERS", 0)
    streamed = EDMD(max_steps=10).fit(np.load(tmp_path / "walk.npy", mmap_mode="r"))
    np.testing.assert_allclose(streamed.eigenvalues_, expected, atol=1e-10)


def test_the_triple_well_by_default():
    record = diffusions.triple_well()
    learned = EDMD().fit_record(record)
    fixed = EDMD(Gaussians(100, trainable=False)).fit_record(record)
    errors = [
        np.abs(m.eigenvalues_[:4] - diffusions.TRIPLE_WELL_EIGENVALUES) for m in (learned, fixed)
    ]
    assert errors[0].max() < errors[1].max() + 0.005
    wells = learned.memberships(np.array([[-1, 0], [1, 0], [0, 1.6]]))
    assert sorted(wells.argmax(1)) == [0, 1, 2]
    assert wells.max(1).min() > 0.7
    grid = np.array(np.meshgrid(*[np.linspace(-2, 2, 100)] * 2)).reshape(2, -1)
    density = np.exp(-1.68 * diffusions.triple_well_potential(grid))
    boltzmann = np.bincount(learned.memberships(grid.T).argmax(1), density / density.sum())
    populations = [state["population"] for state in learned.summary()["states"]]
    np.testing.assert_allclose(populations, boltzmann, rtol=0.25)


def test_learned_gaussians_beat_fixed_ones_on_alanine_dipeptide(public_data):
    folder = public_data / "alanine_dipeptide"
    record = read_molecule(folder / "*.dcd", folder / "ala2.pdb", "dihedrals", dt=1)
    learned, fixed = (
        EDMD(Gaussians(trainable=t), lag=10).fit_record(record) for t in (True, False)
    )
    assert learned.summary()["held_out_score"] > fixed.summary()["held_out_score"]
