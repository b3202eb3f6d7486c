"""Find the axes that a map wraps by itself, as with `% 1`, though its box does not say so.

Such an axis shows two signs. The image's coordinate has a discontinuity of exactly one side of the
box, and the map has the same images on the axis's two faces.
"""

from __future__ import annotations

import torch

from ..base.cube import wrap
from ..models.box import Box
from .effort import DENSE_DIMS
from .inner_map import InnerMap

#: The points on each line through the cube. They are close enough for a discontinuity to stand out
#: from the change between neighbours.
_LINE_POINTS = 257
#: The lines along each axis. More would find a discontinuity that fewer of them meet.
_LINES = 4
#: The bisections that narrow the interval between two neighbours down to float64's rounding.
_BISECTIONS = 48
#: Two values always count as equal within this distance.
_CLOSE = 1e-7
#: Two values also count as equal within this many times the map's noise.
_CLOSE_NOISES = 100


def with_its_wraps(f: InnerMap) -> Box:
    """The map's box, in which the axes that the map wraps by itself are periodic too.

    Integrations and maps of many dimensions are not examined.
    """
    box = f.units.box
    if f.integrates or f.dim > DENSE_DIMS:
        return box
    close = max(_CLOSE, _CLOSE_NOISES * f.noise)
    declared = set(f.periodic)
    axes = declared | set(_axes_with_wrapped_images(f, close))
    # Faces are compared modulo the periodic axes, so dropping one axis can rule out another.
    while apart := {axis for axis in axes - declared if _faces_differ(f, axis, axes, close)}:
        axes -= apart
    return Box(box.bounds, axes, names=box.names)


def _axes_with_wrapped_images(f: InnerMap, close: float) -> list[int]:
    """The axes along which the image has a discontinuity of 2, which is a side of the cube."""
    lines = f.samples[:_LINES, None, None].repeat(1, f.dim, _LINE_POINTS, 1)
    for axis in range(f.dim):
        lines[:, axis, :, axis] = torch.linspace(
            -1, 1, _LINE_POINTS, dtype=lines.dtype, device="cpu"
        )
    lines = lines.flatten(0, 1)
    # A change of more than half a side between neighbours is a candidate, which bisection narrows.
    changes = f(lines).diff(dim=1).abs()
    line, place, axes = (changes > 1).nonzero().T
    low, high = lines[line, place], lines[line, place + 1]

    def rise(start: torch.Tensor, end: torch.Tensor) -> torch.Tensor:
        return (f(end) - f(start)).gather(1, axes[:, None]).abs()

    for _ in range(_BISECTIONS if len(axes) else 0):
        middle = (low + high) / 2
        in_first_half = rise(low, middle) > rise(middle, high)
        low, high = low.where(in_first_half, middle), middle.where(in_first_half, high)
    return axes[(rise(low, high)[:, 0] - 2).abs() < close].unique().tolist()


def _faces_differ(f: InnerMap, axis: int, periodic: set[int], close: float) -> bool:
    """Whether the images on the two faces of this axis differ, modulo the `periodic` axes."""
    faces = f.samples.repeat(2, 1, 1)
    faces[0, :, axis], faces[1, :, axis] = -1, 1
    return bool((wrap(f(faces).diff(dim=0), tuple(periodic)).abs() > close).any())
