"""A first use of the loops that nearly every fit of an ODE needs, so that they get compiled.

On a new installation the command runs this in a second process, while it imports torch itself.
"""

import gc
from dataclasses import replace

import numpy as np

from koopdict.equations.integration.compiling import compile_elsewhere
from koopdict.equations.integration.ode import ODE
from koopdict.equations.integration.runge_kutta import Work, integrate
from koopdict.equations.integration.signals import Timeline
from koopdict.equations.likelihood import kalman, moments
from koopdict.formulas.calculus import ONE
from koopdict.formulas.syntax import named


def rehearse_elsewhere() -> None:
    """Begin to compile in another process, unless that has been done before."""
    compile_elsewhere(kalman._filter, __name__)


def rehearse() -> None:
    """Take x′ = x through the loops, in the order and with the types that a real fit has."""
    ode = ODE(["x"], [[named("x")]], [[named("x")]], signals={}, time="t", known={})
    timeline = Timeline.of(np.array([0.0, 1.0]), [])
    edges = np.array([0, 2])
    ones = np.ones((2, 1))
    record = kalman.Record(edges, values=ones, noise=ones, process=ones, scales=np.ones(1))
    tolerance = np.ones(1)
    budget = 100

    first = kalman.run(ode, {}, timeline, record, ones[:1], tolerance, budget, with_history=True)
    kalman.smoothed(first.filtered, edges)

    # Most fits put a force on trial. Its filter compiles quickly where the steps just have.
    forced = moments.MomentFilter(replace(ode, covariance={(0, 0): ONE}), [named("x")], [ONE], [])
    rows = moments.Record(edges, np.ones((2, len(moments.ROW))), prior=np.ones(2))
    forced.run([], timeline, rows, np.ones(2), budget, with_sensitivities=False)

    tape = ode.tape.loaded({})
    integrate(tape, timeline, np.ones(1), ones, Work.of(tape, tolerance, 0.0, budget))


if __name__ == "__main__":
    gc.disable()  # the compiler makes millions of objects, and this process is short-lived
    rehearse()
