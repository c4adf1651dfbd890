"""koopdict beside its peers, on the same data, threads and precision."""

from collections.abc import Iterator

import numpy as np
import pysindy
import torch

from benchmarks import peers
from benchmarks.growth import lorenz_96
from benchmarks.measure import DATA, NO_DATA, Row, in_turn, race, ratio_row, step_time, timed
from koopdict import EDMD, Gaussians, Monomials, PDEFind, SINDy, Terms
from koopdict.data.fields import read_fields
from koopdict.data.records import Series
from koopdict.systems.diffusions import triple_well
from koopdict.systems.mixtures import wells
from koopdict.systems.odes import CHUA, LORENZ, chua

THRESHOLDS = np.geomspace(0.01, 2, 10)


def rows() -> Iterator[Row]:
    yield from one_step()
    yield fixed_dictionary()
    yield from sparse_fits()
    yield many_states()
    yield from chua_fits()


def one_step() -> Iterator[Row]:
    record = triple_well()
    (x,), (y,) = record.trajectories, record.targets
    centres = np.random.default_rng(0).uniform(-2, 2, (25, 2))
    arrays = centres, np.full((25, 1), np.log(0.7)), x.copy(), y.copy()
    ours = EDMD(Gaussians(25, centres, 0.7, per_axis=False), solver="adam", validation_fraction=0)
    others = peers.jax_step(*arrays), peers.autograd_step(*arrays), bare_kernels(len(x), 26, 5)
    path = Series(trajectories=wells(20, 5001), names=record.names)
    step, along, jax, autograd, bare = in_turn(
        lambda: step_time(ours, record, 40),
        lambda: step_time(ours, path, 40),
        *(lambda work=work: np.median([timed(work) for _ in range(5)]) for work in others),
    )
    case = "one full-batch step, 100,000 pairs, 25 Gaussians, beside"
    yield ratio_row(f"{case} jit-compiled JAX", 6, step, jax)
    yield ratio_row("the same on trajectories", 10, along, jax)
    yield ratio_row("the step on pairs, beside plain PyTorch autograd", 8, step, autograd)
    measured = f"{step / bare:.2f}× ({1e3 * step:.0f} ms against {1e3 * bare:.0f} ms)"
    yield "the same, beside its products and exponentials", "within 2×", measured, step < 2 * bare


def bare_kernels(pairs: int, size: int, lifted_size: int, blocks: int = 20, width: int = 500):
    """A step's matrix products and exponentials, on one chunk that stays in the cache."""
    weights, lifted, joint = (
        torch.rand(*shape, dtype=torch.float32)
        for shape in [
            (2 * blocks, size, lifted_size),
            (2 * blocks, lifted_size, width),
            (blocks, 2 * size, 2 * size),
        ]
    )
    exponents = weights @ lifted
    values, slope = exponents.view(blocks, 2 * size, width), exponents.clone()

    def work() -> None:
        for _ in range(pairs // (blocks * width)):
            torch.bmm(weights, lifted, out=exponents).exp2_()
            torch.bmm(values[:, :size], values.mT)
            torch.bmm(values[:, size:], values[:, size:].mT)
            torch.bmm(joint, values, out=slope.view_as(values))
            torch.bmm(lifted, slope.mT)

    return work


def fixed_dictionary() -> Row:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1_000_000, 2))
    y = 0.8 * x + 0.6 * rng.normal(size=x.shape)
    centres = rng.uniform(-2, 2, (25, 2))
    ours = EDMD(Gaussians(25, centres, 0.7, trainable=False))
    times = race(lambda: ours.fit(x, y), lambda: peers.deeptime_edmd(centres, 0.7, x, y))
    return ratio_row("EDMD on 25 fixed Gaussians, 1,000,000 pairs, beside deeptime", 2, *times)


def sparse_fits() -> Iterator[Row]:
    lorenz = LORENZ.simulate(5000)
    (states,), (t,) = lorenz.trajectories, lorenz.times
    times = race(
        lambda: SINDy(Monomials(2), refine=False).fit(states, t=t),
        lambda: peers.pysindy_sweep(pysindy.PolynomialLibrary(2), states, t, THRESHOLDS),
    )
    yield ratio_row("sparse fit of Lorenz, beside PySINDy's 10 thresholds", 1, *times)
    (default,) = race(lambda: SINDy(Monomials(2)).fit(states, t=t))
    yield "the same with the default `refine`", "", f"{1e3 * default:.0f} ms", None
    if not DATA.is_dir():
        yield NO_DATA
        return
    kdv = read_fields(DATA / "pde" / "kdv.mat")
    (u,), (t,), (x,) = kdv.runs, kdv.times, kdv.space
    grid = np.stack(np.meshgrid(x, t, indexing="ij"), axis=-1)
    terms = ["u", "u^2", *(f"{a}u_{'x' * k}" for a in ("", "u*", "u^2*") for k in (1, 2, 3))]
    times = race(
        lambda: PDEFind(Terms(terms), derivative="weak").fit_record(kdv),
        lambda: peers.pysindy_sweep(
            peers.pysindy_weak(grid, 0, derivative_order=3), u.swapaxes(0, 1), t, THRESHOLDS
        ),
        rounds=3,
    )
    yield ratio_row("the same for KdV in weak form", 1, *times)


def many_states() -> Row:
    x, t, _ = lorenz_96(20)
    peer = pysindy.SINDy(
        feature_library=pysindy.PolynomialLibrary(2),
        differentiation_method=pysindy.SmoothedFiniteDifference(),
    )
    ours = SINDy(Monomials(2), refine=False)
    times = race(lambda: ours.fit(x, t=t), lambda: peer.fit(x, t=t), rounds=3)
    case = "Lorenz-96, 20 states, `refine=False`, beside one PySINDy fit with smoothed differences"
    return ratio_row(case, 1, *times)


def chua_fits() -> Iterator[Row]:
    record = chua()
    (seconds,) = race(lambda: SINDy(Terms(CHUA.terms), refine=False).fit_record(record), rounds=3)
    yield "a Chua discovery, search included", "under 10 s", f"{seconds:.1f} s", seconds < 10

    def local(solver: str, steps: int | None) -> SINDy:
        terms = Terms([term for term in CHUA.terms if term != "1"], init={"w1": 1.9, "w2": 1.0})
        settings = {"solver": solver, "max_steps": steps, "search": False, "sparse": False}
        return SINDy(terms, refine=False, **settings).fit_record(record)

    def steps_needed(solver: str) -> int:
        """The first step from which w1 stays within 1e-5."""
        steps, w1 = local(solver, None).history_["parameters/w1"].T
        return int(steps[np.flatnonzero(np.abs(w1 - CHUA.parameters["w1"]) > 1e-5)[-1] + 1])

    needed = {solver: steps_needed(solver) for solver in ("varpro", "adam")}
    times = race(*(lambda each=each: local(*each) for each in needed.items()), rounds=3)
    case = "a local Chua fit to w1 ± 1e-5, beside Adam ({varpro} and {adam} steps)"
    yield ratio_row(case.format(**needed), 20, *times)
