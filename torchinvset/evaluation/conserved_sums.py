"""Notice the linear sums of the coordinates that a system conserves, and put them into words.

A sum w·x is conserved if w is orthogonal to every velocity, or to every displacement f(x) − x. So
the weights w span the null space of a matrix of sampled velocities.
"""

from __future__ import annotations

import math
from fractions import Fraction

import torch
from torch import Tensor

from ..models.box import Box
from .field import Field

#: A singular value counts as 0 below the noise to this power, relative to the largest. That allows
#: for a map with small steps, whose displacements have lost some digits.
_NOISE_POWER = 0.75
#: There must be this many samples for each coordinate, so that no null space arises by chance.
_SAMPLES_PER_AXIS = 2
#: Weights are written as whole numbers if they are fractions with denominators up to this.
_LARGEST_DENOMINATOR = 12
#: Scaled weights that differ by less than this are equal. It allows for a field in float32.
_SAME_WEIGHT = 1e-5
#: A message names at most this many sums.
_MOST_NAMED = 3
#: A longer sum is written with this many terms, and dots.
_MOST_TERMS = 8
#: What a message says if it has no sum to name.
GENERAL_ADVICE = "If a quantity is conserved, choose a level with constraint="


def conservation_advice(field: Field) -> str:
    """Return a sentence that names the field's conserved sums and the remedy, or "" if none."""
    if _SAMPLES_PER_AXIS * field.dim > len(field.samples):
        return ""
    return advice_from(field.velocities(field.samples), field.noise, field.units.box)


def advice_from(velocities: Tensor, noise: float, box: Box) -> str:
    """Return that sentence for `(n, d)` inner velocities at points all over the box."""
    weights = _null_space(velocities.double(), noise, (box.high - box.low).cpu() / 2)
    if not len(weights):
        return ""
    names = box.names or [f"x[{axis}]" for axis in range(box.dim)]
    sums = [_written(row, list(names)) for row in weights[:_MOST_NAMED].tolist()]
    if len(weights) > _MOST_NAMED:
        sums.append(f"{len(weights) - _MOST_NAMED} more")
    return f"The system conserves {' and '.join(sums)}: choose a level with constraint="


def _null_space(velocities: Tensor, noise: float, radii: Tensor) -> Tensor:
    """The `(k, d)` weights of the conserved sums in the user's units, in reduced echelon form."""
    velocities = velocities[velocities.isfinite().all(1)]
    count, dim = velocities.shape
    if count < _SAMPLES_PER_AXIS * dim:
        return velocities[:0]
    sizes = velocities.abs().mean(0)
    sizes = sizes.where(sizes > 0, 1.0)
    scaled = torch.nn.functional.normalize(velocities / sizes)
    _, strengths, directions = torch.linalg.svd(scaled, full_matrices=False)
    rows = directions[strengths <= noise**_NOISE_POWER * strengths[0]]
    done = 0
    for axis in range(dim):
        if done < len(rows) and rows[done:, axis].abs().max() > _SAME_WEIGHT:
            best = done + int(rows[done:, axis].abs().argmax())
            pivot = rows[best] / rows[best, axis]
            rows[best] = rows[done]
            rows = rows - rows[:, axis, None] * pivot
            rows[done], done = pivot, done + 1
    rows = rows * (rows.abs() > noise**0.5 * rows.abs().amax(1, keepdim=True))
    return rows / (sizes * radii)


def _written(weights: list[float], names: list[str]) -> str:
    """A sum such as "A + 2 B", with small whole coefficients if there are such."""
    terms = [(weight, name) for weight, name in zip(weights, names, strict=True) if weight]
    ratios = [weight / terms[0][0] for weight, _ in terms]
    fractions = [Fraction(ratio).limit_denominator(_LARGEST_DENOMINATOR) for ratio in ratios]
    pairs = zip(ratios, fractions, strict=True)
    if all(math.isclose(ratio, fraction, rel_tol=_SAME_WEIGHT) for ratio, fraction in pairs):
        multiple = math.lcm(*(fraction.denominator for fraction in fractions))
        ratios = [float(multiple * fraction) for fraction in fractions]
    words = []
    for ratio, (_, name) in zip(ratios, terms, strict=True):
        size = f"{abs(ratio):.6g}"
        words.append(("+ " if ratio > 0 else "- ") + (name if size == "1" else f"{size} {name}"))
    if len(words) > _MOST_TERMS:
        words[_MOST_TERMS - 1 : -1] = ["+ ..."]
    return " ".join(words).removeprefix("+ ")
