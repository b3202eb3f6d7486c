"""Which cells the image of a cell may meet.

A cell is sampled on a lattice of 3^d points: the corners of its 2^d children. A multilinear map
would stay within the hull of a child's corner images. A real one strays from that by about an
eighth of the lattice's second differences if it is smooth, and by at most one at a kink, so the
hull is padded by them. A feature narrower than the lattice can still slip through.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..base.cube import wrap
from ..evaluation.inner_map import InnerMap
from ..evaluation.strided import Strided

_SAMPLES_AT_ONCE = {"cpu": 2**16, "cuda": 2**23}
_BISECTIONS = 20  # toward the edge of the map's domain
_FAR = 4.0  # images are cut off here, so that a pole cannot pad a cell without end

SampledMap = InnerMap | Strided


def corner_offsets(dim: int, base: int, device: torch.device) -> Tensor:
    """The `(base**dim, dim)` digits of 0, 1, 2, …, with axis 0 the most significant."""
    powers = base ** torch.arange(dim - 1, -1, -1, device=device)
    return torch.arange(base**dim, device=device)[:, None] // powers % base


def child_images(f: SampledMap, parents: Tensor, level: int) -> tuple[Tensor, Tensor]:
    """For each child of the `(m, d)` cells of `level`, the block of cells that holds its image.

    A block is its first cell and its extent along each axis, both `(m · 2^d, d)`. It may run past
    the end of a periodic axis.
    """
    side, device = 2 ** (level + 1), f.side(len(parents) * 3**f.dim)
    lattice = corner_offsets(f.dim, 3, device)[:, None].double()
    first = parents.new_empty(len(parents), 2**f.dim, f.dim)
    extent = torch.empty_like(first)
    step = max(1, _SAMPLES_AT_ONCE[device.type] // len(lattice))
    for start in range(0, len(parents), step):
        part = slice(start, start + step)
        corners = parents[part].to(device, torch.float64) * (4 / side) - 1
        samples = (corners + lattice * (2 / side)).to(f.units.dtype)
        low, high = _hulls(f, samples)
        low, high = (end.double().add_(1).mul_(side / 2).floor_() for end in (low, high))
        for axis in set(range(f.dim)) - set(f.periodic):
            low[..., axis].clamp_(min=0)
            high[..., axis].clamp_(max=side - 1)
        first[part] = low.transpose(0, 1)
        extent[part] = high.sub_(low).add_(1).clamp_(0, side).transpose(0, 1)
    return first.view(-1, f.dim), extent.view(-1, f.dim)


def _hulls(f: SampledMap, samples: Tensor) -> tuple[Tensor, Tensor]:
    """The `(2^d, m, d)` bounds of the children's images, from the `(3^d, m, d)` lattice."""
    images, void = f(samples), None
    if not images.sum().isfinite():
        images, void = _up_to_the_edge(f, samples, images)
    if f.periodic:
        middle = images[len(images) // 2]
        images = middle + wrap(images - middle, f.periodic)
    low = high = grid = images.clamp_(-_FAR, _FAR).view(*[3] * f.dim, *samples.shape[1:])
    padding = torch.full_like(samples[0], 4 * f.noise)
    for axis in range(f.dim):
        left, centre, right = grid.unbind(axis)
        padding += (left + right).sub_(centre, alpha=2).abs_().reshape(-1, *padding.shape).amax(0)
        low = low.narrow(axis, 0, 2).minimum(low.narrow(axis, 1, 2))
        high = high.narrow(axis, 0, 2).maximum(high.narrow(axis, 1, 2))
    low, high = low.reshape(-1, *padding.shape), high.reshape(-1, *padding.shape)
    low, high = low - padding, high + padding
    if void is not None:
        low[:, void], high[:, void] = 1.0, -3.0
    return low, high


def _up_to_the_edge(f: SampledMap, samples: Tensor, images: Tensor) -> tuple[Tensor, Tensor]:
    """Replace undefined images by those at the domain's edge; also name wholly undefined cells."""
    defined = images.isfinite().all(-1)
    void = ~defined.any(0)
    spot, cell = (~defined & ~void).nonzero().unbind(1)
    anchor = defined.int().argmax(0)[cell]
    outside, inside, found = samples[spot, cell], samples[anchor, cell], images[anchor, cell]
    for _ in range(_BISECTIONS if len(cell) else 0):
        middle = (inside + outside) / 2
        image = f(middle)
        good = image.isfinite().all(1, keepdim=True)
        inside, outside = middle.where(good, inside), outside.where(good, middle)
        found = image.where(good, found)
    images[spot, cell], images[:, void] = found, 0.0
    return images, void
