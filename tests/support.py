"""What several test files need."""

from functools import cache
from pathlib import Path

import torch
from scipy.spatial import KDTree

import torchinvset as tis

ROOT = Path(__file__).parents[1]


def solve(f, n=300, box=None, **options):
    return tis.invariant_set(f, box or f.box, n, progress=False, **options)


@cache
def solved(name, n=1000):
    return solve(tis.systems.BY_NAME[name](), n, keep_orbits=True)


def descend(f, n=100, box=None, **options):
    return tis.minimize(f, tis.PointCloud.sample(box or f.box, n), progress=False, **options)


def rows(*values):
    return torch.tensor(values, dtype=torch.float64)


def columns(*values):
    return torch.stack(values, -1)


def uniform(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return 2 * torch.rand(*shape, generator=generator, dtype=torch.float64) - 1


def gap(sample, cloud, period=None):
    """The largest distance from the sample to the cloud."""
    sample, cloud = sample.cpu().numpy(), cloud.cpu().numpy()
    if period:
        sample, cloud = sample % period, cloud % period
    return KDTree(cloud, boxsize=period).query(sample)[0].max()


def farthest_first_gap(sample, n, period=None):
    gaps = torch.full((len(sample),), torch.inf)
    for _ in range(n):
        offsets = (sample - sample[gaps.argmax()]).abs()
        gaps = gaps.minimum((offsets.minimum(period - offsets) if period else offsets).norm(dim=1))
    return float(gaps.max())


def disk_sample(radius, side=300):
    grid = torch.cartesian_prod(*[torch.linspace(-radius, radius, side, dtype=torch.float64)] * 2)
    return grid[grid.norm(dim=1) <= radius]


def attractor(f, starts, skip, keep):
    points, kept = starts, []
    for step in range(skip + keep):
        points = f(points)
        if step >= skip:
            kept.append(points)
    return torch.cat(kept)


def defects(f, result):
    """Each witness step's defect along each axis, as a share of that side of the box."""
    orbits, sides = result.orbits, result.box.high - result.box.low
    found = (f(orbits[:, :-1].flatten(0, 1)) - orbits[:, 1:].flatten(0, 1)) / sides
    for axis in result.box.periodic:
        found[:, axis] -= found[:, axis].round()
    return found.abs()


def rings(p):
    """Circles of radius 1, 2 and 3. The second repels at the rate 24, and further axes contract."""
    x, y, *rest = p.unbind(-1)
    square = x * x + y * y
    growth = -(square - 1) * (square - 4) * (square - 9) / 5
    return columns(growth * x - y, growth * y + x, *(-z for z in rest))
