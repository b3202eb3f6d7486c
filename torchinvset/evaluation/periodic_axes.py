"""Find the axes that a map wraps by itself, as with `% 1`, though its box does not say so."""

from __future__ import annotations

import torch

from ..base.cube import wrap
from ..models.box import Box
from .effort import DENSE_DIMS
from .inner_map import InnerMap

_ALONG = 257  # points on a line through the box, between which a jump stands out
_BISECTIONS = 48
_LINES = 4  # along each axis


def with_its_wraps(f: InnerMap) -> Box:
    """The box, with those axes periodic too whose image jumps by a side and whose faces are one."""
    box, close = f.units.box, max(1e-7, 100 * f.noise)
    if f.integrates or f.dim > DENSE_DIMS:
        return box
    axes = {*f.periodic, *_jumping(f, close)}
    while apart := {axis for axis in axes - {*f.periodic} if _faces_differ(f, axis, axes, close)}:
        axes -= apart
    return Box(box.bounds, axes, names=box.names)


def _jumping(f: InnerMap, close: float) -> list[int]:
    lines = f.samples[:_LINES, None, None].repeat(1, f.dim, _ALONG, 1)
    for axis in range(f.dim):
        lines[:, axis, :, axis] = torch.linspace(-1, 1, _ALONG, dtype=lines.dtype, device="cpu")
    line, place, axes = (f(lines := lines.flatten(0, 1)).diff(dim=1).abs() > 1).nonzero().T
    low, high = lines[line, place], lines[line, place + 1]

    def rise(start: torch.Tensor, end: torch.Tensor) -> torch.Tensor:
        return (f(end) - f(start)).gather(1, axes[:, None]).abs()

    for _ in range(_BISECTIONS if len(axes) else 0):
        middle = (low + high) / 2
        earlier = rise(low, middle) > rise(middle, high)
        low, high = low.where(earlier, middle), middle.where(earlier, high)
    return axes[(rise(low, high)[:, 0] - 2).abs() < close].unique().tolist()


def _faces_differ(f: InnerMap, axis: int, periodic: set[int], close: float) -> bool:
    faces = f.samples.repeat(2, 1, 1)
    faces[0, :, axis], faces[1, :, axis] = -1, 1
    return bool((wrap(f(faces).diff(dim=0), tuple(periodic)).abs() > close).any())
