"""A series of clouds as an animated GIF."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

from ..files.atomic import replacing
from ..models.box import Box
from .layers import Dots
from .still import draw
from .view import Shown

#: How long each picture is shown. A shorter time looks smoother, but leaves less time to see each.
_FRAME_MILLISECONDS = 150


def save_animation(
    path: Path, frames: Sequence[tuple[str, np.ndarray]], box: Box, axes: Shown
) -> None:
    """Write a looping GIF, with one frame for each pair of a title and an `(n, d)` cloud.

    Principal axes are fitted to all the clouds together, so that the view stays still.
    """
    all_points = np.concatenate([points for _, points in frames])
    images = []
    for title, points in frames:
        ax = draw(None, [Dots(points)], box, axes, all_points)
        ax.set_title(title, parse_math=False)
        ax.figure.canvas.draw()
        images.append(Image.fromarray(np.array(ax.figure.canvas.buffer_rgba())).convert("RGB"))
        plt.close(ax.figure)
    with replacing(path) as stream:
        images[0].save(
            stream,
            "GIF",
            save_all=True,
            append_images=images[1:],
            duration=_FRAME_MILLISECONDS,
            loop=0,
        )
