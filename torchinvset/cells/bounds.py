"""Which cells the image of a cell may meet, as far as samples of the map can tell.

A cell is sampled on a lattice of 3^d points, which are the corners of its 2^d children. Under a
multilinear map, a child's image would stay within the bounding box of its corners' images. A
smooth map strays from that box by about an eighth of the lattice's second differences, and a map
with a kink by at most one of them. So the box is padded by those differences. A feature that is
narrower than the lattice can still slip through.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..base.cube import wrap
from ..evaluation.inner_map import InnerMap
from ..evaluation.strided import Strided

#: The samples that are mapped in one batch on each kind of device, which bounds the memory.
_SAMPLES_AT_ONCE = {"cpu": 2**16, "cuda": 2**23}
#: The bisections toward the edge of the map's domain. They place it to a millionth of a cell.
_BISECTIONS = 20
#: The coordinates of images are cut off at this size, so that a pole cannot pad a cell without end.
_FAR = 4.0
#: Every bound is also padded by this many times the rounding error of an image.
_NOISE_PADDING = 4
#: The lower and the upper bound of a cell that has no image. They enclose no cell at any level.
_EMPTY_LOW, _EMPTY_HIGH = 1.0, -3.0

SampledMap = InnerMap | Strided


def corner_offsets(dim: int, base: int, device: torch.device) -> Tensor:
    """The `(base**dim, dim)` nodes of a grid with `base` nodes to an axis.

    Row i has the digits of i in that base, with the most significant on axis 0.
    """
    powers = base ** torch.arange(dim - 1, -1, -1, device=device)
    return torch.arange(base**dim, device=device)[:, None] // powers % base


def child_images(f: SampledMap, parents: Tensor, level: int) -> tuple[Tensor, Tensor]:
    """For each child of the `(m, d)` cells of `level`, the block of cells that holds its image.

    Returns the first cell of each block and its extent along each axis, both `(m · 2^d, d)` and on
    the children's grid. A block may be empty, and may run past the end of a periodic axis.
    """
    side = 2 ** (level + 1)
    child_width, parent_width = 2 / side, 4 / side
    device = f.device_for(len(parents) * 3**f.dim)
    lattice = corner_offsets(f.dim, 3, device)[:, None].double()
    first = parents.new_empty(len(parents), 2**f.dim, f.dim)
    extent = torch.empty_like(first)
    batch_size = max(1, _SAMPLES_AT_ONCE[device.type] // len(lattice))
    for start in range(0, len(parents), batch_size):
        part = slice(start, start + batch_size)
        corners = parents[part].to(device, torch.float64) * parent_width - 1
        samples = (corners + lattice * child_width).to(f.units.dtype)
        # Convert the bounds from inner coordinates to the cells that they lie in.
        low, high = (end.double().add_(1).mul_(side / 2).floor_() for end in _bounds(f, samples))
        for axis in set(range(f.dim)) - set(f.periodic):
            low[..., axis].clamp_(min=0)
            high[..., axis].clamp_(max=side - 1)
        first[part] = low.transpose(0, 1)
        extent[part] = high.sub_(low).add_(1).clamp_(0, side).transpose(0, 1)
    return first.view(-1, f.dim), extent.view(-1, f.dim)


def _bounds(f: SampledMap, samples: Tensor) -> tuple[Tensor, Tensor]:
    """The `(2^d, m, d)` lower and upper bounds of the children's images, in inner coordinates.

    `samples` is `(3^d, m, d)`, and has the lattices of m cells.
    """
    images, undefined = f(samples), None
    if not images.sum().isfinite():
        images, undefined = _images_at_edge(f, samples, images)
    if f.periodic:  # The images of one cell must not be torn apart where an axis wraps.
        middle = images[len(images) // 2]
        images = middle + wrap(images - middle, f.periodic)
    low = high = grid = images.clamp_(-_FAR, _FAR).view(*[3] * f.dim, *samples.shape[1:])
    padding = torch.full_like(samples[0], _NOISE_PADDING * f.noise)
    for axis in range(f.dim):
        left, centre, right = grid.unbind(axis)
        second_differences = (left + right).sub_(centre, alpha=2).abs_()
        padding += second_differences.reshape(-1, *padding.shape).amax(0)
        # The three nodes along this axis become the two children between them.
        low = low.narrow(axis, 0, 2).minimum(low.narrow(axis, 1, 2))
        high = high.narrow(axis, 0, 2).maximum(high.narrow(axis, 1, 2))
    low = low.reshape(-1, *padding.shape) - padding
    high = high.reshape(-1, *padding.shape) + padding
    if undefined is not None:
        low[:, undefined], high[:, undefined] = _EMPTY_LOW, _EMPTY_HIGH
    return low, high


def _images_at_edge(f: SampledMap, samples: Tensor, images: Tensor) -> tuple[Tensor, Tensor]:
    """Replace each undefined image by one from the edge of the map's domain, in the same cell.

    The edge is found by bisection toward a sample that has an image. Returns the images, and `(m,)`
    flags for the cells that have no such sample.
    """
    defined = images.isfinite().all(-1)
    undefined_cells = ~defined.any(0)
    node, cell = (~defined & ~undefined_cells).nonzero().unbind(1)
    defined_node = defined.int().argmax(0)[cell]
    outside, inside = samples[node, cell], samples[defined_node, cell]
    found = images[defined_node, cell]
    for _ in range(_BISECTIONS if len(cell) else 0):
        middle = (inside + outside) / 2
        image = f(middle)
        good = image.isfinite().all(1, keepdim=True)
        inside, outside = middle.where(good, inside), outside.where(good, middle)
        found = image.where(good, found)
    images[node, cell] = found
    images[:, undefined_cells] = 0.0
    return images, undefined_cells
