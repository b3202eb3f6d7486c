"""Line plots: the history of a run's energy, and the fit behind a box-counting dimension."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .canvas import CURVE_HEIGHT, new_axes
from .layers import FAINT, INK


def draw_history(ax: Any, energies: Sequence[float], **style: Any) -> Any:
    """Draw the energies on `ax`, or on new axes if it is None, and return the axes."""
    ax = ax or new_axes(CURVE_HEIGHT)
    ax.plot(np.arange(1, len(energies) + 1), energies, **style)
    ax.set(xlabel="step", ylabel="energy")
    if any(energy > 0 for energy in energies):
        ax.set_yscale("log", nonpositive="mask")
    return ax


def draw_fit(ax: Any, across: np.ndarray, counts: np.ndarray, slope: float) -> Any:
    """Draw box counts with the best power law of the given slope, and return the axes."""
    ax = ax or new_axes(CURVE_HEIGHT)
    intercept = np.mean(np.log(counts) - slope * np.log(across))
    line = np.exp(intercept) * across**slope
    ax.loglog(across, line, color=FAINT, label=f"dimension {slope:.3f}")
    ax.loglog(across, counts, "o", color=INK)
    ax.set(xlabel="boxes across the set", ylabel="occupied boxes")
    ax.tick_params(which="minor", labelbottom=False, labelleft=False)
    ax.legend()
    return ax
