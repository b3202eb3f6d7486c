"""Shorthands for running jobs and for measuring their results, which many test files use."""

from functools import cache
from pathlib import Path

import torch
from scipy.integrate import solve_ivp
from scipy.spatial import KDTree

import torchinvset as tis
from torchinvset.evaluation.inner_map import InnerMap
from torchinvset.models.units import Units

ROOT = Path(__file__).parents[1]
CPU = torch.device("cpu")
QUIET = {"progress": False}


def solve(f, n=300, box=None, **options):
    """Run `invariant_set` quietly, in the given box or else in that of the system."""
    return tis.invariant_set(f, box or f.box, n, progress=False, **options)


@cache
def solved(name, n=1000):
    """The invariant set of a built-in system, with its witnesses. Tests must not change it."""
    return solve(tis.systems.BY_NAME[name](), n, keep_orbits=True)


def descend(f, n=100, box=None, **options):
    """Run `minimize` quietly, from n random points."""
    return tis.minimize(f, tis.PointCloud.sample(box or f.box, n), progress=False, **options)


def rows(*values):
    """A float64 tensor with these rows."""
    return torch.tensor(values, dtype=torch.float64)


def columns(*values):
    """Stack one tensor for each axis into points."""
    return torch.stack(values, -1)


def uniform(*shape, seed=0):
    """Seeded float64 numbers, uniform in [-1, 1]."""
    generator = torch.Generator().manual_seed(seed)
    return 2 * torch.rand(*shape, generator=generator, dtype=torch.float64) - 1


def gap(sample, cloud, period=None):
    """The largest distance from the sample to the cloud."""
    sample, cloud = sample.cpu().numpy(), cloud.cpu().numpy()
    if period:
        sample, cloud = sample % period, cloud % period
    return KDTree(cloud, boxsize=period).query(sample)[0].max()


def farthest_first_gap(sample, n, period=None):
    """The `gap` that n points leave if each is the one of the sample farthest from those before."""
    gaps = torch.full((len(sample),), torch.inf)
    for _ in range(n):
        offsets = (sample - sample[gaps.argmax()]).abs()
        gaps = gaps.minimum((offsets.minimum(period - offsets) if period else offsets).norm(dim=1))
    return float(gaps.max())


def disk_sample(radius, side=300):
    """The points of a fine grid that lie in the disk of this radius about the origin."""
    grid = torch.cartesian_prod(*[torch.linspace(-radius, radius, side, dtype=torch.float64)] * 2)
    return grid[grid.norm(dim=1) <= radius]


def attractor(f, starts, skip, keep):
    """Iterate the starts, drop the first `skip` images, and return the next `keep` of each."""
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


def all_distances(a, b):
    """The matrix of distances from each row of `a` to each row of `b`."""
    return (a[:, None] - b).norm(dim=2)


def inner(f, box=None, device=CPU):
    """The model as the algorithms see it, in inner coordinates."""
    return InnerMap(f, Units(tis.Box(box or f.box), device, torch.float64))


def on_cpu_and_gpu(f, box, gpu):
    """Two inner maps of one model: the first keeps to the CPU, and the second may use the GPU."""
    return inner(f, box), inner(f, box, gpu)


def random_rotation(dim):
    """A seeded orthogonal matrix."""
    return torch.linalg.qr(uniform(dim, dim, seed=dim)).Q


def radau(rule, start, time):
    """The trajectory that SciPy's Radau method finds, with one row for each of its steps."""
    found = solve_ivp(lambda t, p: rule(*p), (0, time), start, "Radau", rtol=1e-9, atol=1e-15)
    return torch.from_numpy(found.y.T.copy())
