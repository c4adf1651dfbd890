"""How well a Koopman model forecasts: its errors by horizon, and a run beside the data."""

import numpy as np
from matplotlib.figure import Figure

from koopdict.koopman.samples.checks import mark_gaps
from koopdict.koopman.samples.delays import delayed
from koopdict.koopman.samples.pairs import Pairs
from koopdict.koopman.samples.stretches import stretches
from koopdict.report import answer
from koopdict.report.figures import panels
from koopdict.report.run import Run

_SHOWN_STEPS, _SHOWN_STATES = 200, 3


def free_runs(run: Run) -> Figure:
    """Draw each way's error by horizon, and the final model's run along a stretch of the data."""
    summary, model, record = run.summary, run.estimator.model_, run.record
    count = _SHOWN_STATES if record and record.targets is None else 0
    states = np.flatnonzero(~model.is_input)[:count]
    figure, (curves, *axes) = panels(1 + len(states), "Free runs", across=2)
    for name, errors in summary["free_run"]["errors"].items():
        is_used = name == summary["free_run"]["stepping"]
        look = {"label": name + " (used)" * is_used, "linewidth": 2.5 if is_used else 1.2}
        curves.plot(1 + np.arange(len(errors)), errors, ".-" if len(errors) < 10 else "-", **look)
    where = "held-out" if summary["free_run"]["held_out"] else "training"
    curves.set(xlabel="steps ahead", ylabel="error / spread of the states", yscale="log")
    curves.set(title=f"On {where} data")
    curves.legend()
    if not len(states):
        return figure
    pairs = Pairs.of(delayed(mark_gaps(record), model.delays), summary["lag"])
    windows = stretches(pairs, _SHOWN_STEPS, 1)[-1]
    samples = windows[:, -len(model.is_input) :]
    path = model.run(windows[:1], samples[1:, None][..., model.is_input])
    found = np.vstack([each[:, -samples.shape[1] :] for each in path])
    times = np.arange(len(samples)) * summary["lag"] * summary["dt"]
    for axis, column in zip(axes, states):
        axis.plot(times, samples[:, column], color="0.7", linewidth=3, label="data")
        axis.set_ylim(axis.get_ylim())  # a run that diverges must not flatten the data
        axis.plot(times[1:], found[:, column], color="C3", linewidth=1.2, label="forecast")
        name = answer.with_unit(
            summary["variables"][column], record.units.get(record.names[column])
        )
        axis.set(xlabel=answer.with_unit("time", summary["time_unit"]), ylabel=name)
    axes[0].set(title="From the start alone" + ", and the inputs" * bool(summary["inputs"]))
    axes[0].legend()
    return figure
