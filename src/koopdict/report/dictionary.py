"""A picture of a dictionary on its data."""

from typing import Any

import numpy as np
import torch
from matplotlib.patches import Ellipse
from torch import Tensor

from koopdict.dictionaries import Dictionary, Gaussians, Lifted, Projected

_MOST_CURVES = 40


@torch.no_grad()
def draw_dictionary(axis: Any, dictionary: Dictionary, sample: Tensor) -> None:
    """Draw Gaussians as ellipses in the first two variables, and all else as curves along one."""
    if isinstance(dictionary, Lifted) and dictionary.dictionary is not None:
        draw_dictionary(axis, dictionary.dictionary, sample[:, dictionary.sees])
        return
    if isinstance(dictionary, Projected):
        draw_dictionary(axis, dictionary.dictionary, sample @ dictionary.matrix.cpu())
        return
    names, x = dictionary.variables, sample.numpy()
    if isinstance(dictionary, Gaussians) and len(names) > 1:
        centres = np.array(dictionary.describe()["centres"])[:, :2]
        widths = (dictionary.widths * dictionary.standardise.scale).cpu().numpy()[:, :2]
        axis.scatter(*x[:, :2].T, s=3, color="0.8", linewidths=0)
        axis.scatter(*centres.T, s=12, color="C0")
        axis.set(xlabel=names[0], ylabel=names[1], xlim=axis.get_xlim(), ylim=axis.get_ylim())
        for centre, (width, height) in zip(centres, 2 * widths):
            axis.add_patch(Ellipse(centre, width, height, fill=False, color="C0", alpha=0.5))
        return
    line = np.tile(np.median(x, axis=0), (300, 1))
    line[:, 0] = np.linspace(x[:, 0].min(), x[:, 0].max(), len(line))
    device = next(iter(dictionary.state_dict().values()), sample).device
    values = dictionary(torch.from_numpy(line).to(device)).cpu().numpy()
    shown = np.flatnonzero(np.ptp(values, axis=0) > 0)[:_MOST_CURVES]
    scaled = not all(dictionary.bounded())
    for index in shown:
        curve = values[:, index] / (np.abs(values[:, index]).max() if scaled else 1)
        axis.plot(line[:, 0], curve, linewidth=1.2, label=dictionary.names()[index])
    others = ", the others at their medians" if len(names) > 1 else ""
    axis.set(xlabel=names[0] + others, ylabel="ψ, scaled to 1" if scaled else "ψ")
    if scaled and 0 < len(shown) <= 10:
        axis.legend()
