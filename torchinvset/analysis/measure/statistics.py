"""From independent tallies of escape and growth to figures with standard errors.

A tally is a row of rates per step: the escape rate, and then the Lyapunov exponents. The entropy
and the dimension are not linear in those rates, so the errors come from the jackknife: each figure
is computed again with one tally left out at a time.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .lyapunov import information_dimension

#: An exponent within this many standard errors of 0 cannot be told from 0.
_SIGNIFICANT_ERRORS = 4.0
#: A neutral direction grows by a bounded factor, which every tally may share, so the scatter does
#: not show it. This is the logarithm of the largest factor that is allowed for.
_NEUTRAL_GROWTH = 8.0
#: An entropy below this share of the expansion cannot be told from none. The set is then taken
#: for a single cycle.
_LEAST_ENTROPY_SHARE = 0.03
#: Errors are measured against at least this rate per step. Slower rates are not asked to have
#: relative digits.
_SLOW_RATE = 0.01
#: The error of a dimension is measured against at least this, since the dimension may be 0.
_LEAST_DIMENSION = 0.5
#: The error of an entropy is measured against at least this share of the first exponent.
_ENTROPY_SCALE = 0.5
#: This is added to an escape rate that may be 0, before dividing by it.
_TINY_RATE = 1e-300
#: Early and late tallies drift if they differ by more than
#: `_DRIFT_ERRORS * standard_error + _DRIFT_SHARE * abs(mean) + _DRIFT_ROUNDING`.
_DRIFT_ERRORS = 6.0
#: A difference of this share of the tallies' mean does not count towards drift.
_DRIFT_SHARE = 0.01
#: A difference of this size is put down to rounding, and does not count towards drift.
_DRIFT_ROUNDING = 1e-12


class Figures(NamedTuple):
    """The figures of a natural measure, or their standard errors, with rates per step.

    `lyapunov` is `(d,)` and the others are scalars. All may have one more leading axis.
    """

    escape_rate: Tensor
    lyapunov: Tensor
    dimension: Tensor
    entropy: Tensor


def estimate(tallies: Tensor, steps: float, conserved: int) -> tuple[Figures, Figures]:
    """Return the figures and their standard errors, from `(m, 1 + k)` tallies over `steps` each.

    An exponent of 0 is added for each of the `conserved` quantities, and the dimension is that
    within their level. An exponent that cannot be told from 0 counts as 0 in the entropy and the
    dimension.
    """
    count, mean = len(tallies), tallies.mean(0)
    errors = tallies.std(0) / count**0.5
    neutral = mean[1:].abs() <= _SIGNIFICANT_ERRORS * errors[1:] + _NEUTRAL_GROWTH / steps
    mean_expansion = mean[1:].where(~neutral, 0.0).clamp(min=0).sum()
    is_single_cycle = mean[0] > (1 - _LEAST_ENTROPY_SHARE) * mean_expansion > 0

    def figures(rates: Tensor) -> Figures:
        exponents = rates[..., 1:]
        significant = exponents.where(~neutral, 0.0).sort(descending=True).values
        expansion = significant.clamp(min=0).sum(-1)
        # Few copies stay near a single cycle, which biases the measured escape. But a cycle's
        # escape rate is known to equal its expansion.
        escape = expansion if is_single_cycle else rates[..., 0]
        entropy = (expansion - escape).clamp(min=0)
        zeros = exponents.new_zeros(*escape.shape, conserved)
        exponents = torch.cat([exponents, zeros], -1).sort(descending=True).values
        return Figures(escape, exponents, information_dimension(significant, entropy), entropy)

    one_left_out = figures((count * mean - tallies) / (count - 1))
    jackknife = Figures(*(each.std(0) * (count - 1) / count**0.5 for each in one_left_out))
    return figures(mean), jackknife


def unbiased(tallies: Tensor, steps: int) -> Tensor:
    """Return a finite population's `(m, 1 + d)` tallies over `steps`, less their first-order bias.

    The share that survives is right on average, so its logarithm is too low, by half its variance.
    And runs in which few survived should count for less, which shifts each exponent by its
    covariance with that logarithm.
    """
    offsets = tallies - tallies.mean(0)
    bias = steps * offsets[:, 0] @ offsets / (len(tallies) - 1)
    bias[0] /= 2
    return tallies - bias


def relative_error(values: Figures, errors: Figures) -> float:
    """Return the largest of the errors, each as a share of its figure.

    A figure may be 0, so each has a least scale. An exponent's is the size of the first exponent.
    """
    first = values.lyapunov[0].abs().clamp(min=_SLOW_RATE)
    scales = Figures(
        values.escape_rate + _TINY_RATE,
        values.lyapunov.abs().maximum(first),
        values.dimension.clamp(min=_LEAST_DIMENSION),
        values.entropy.maximum(first * _ENTROPY_SCALE),
    )
    return max(float((error / scale).max()) for error, scale in zip(errors, scales, strict=True))


def drifts(tallies: Tensor) -> bool:
    """Return whether the escape rate or the first exponent differs from early to late tallies."""
    rates = tallies[:, :2]
    early, late = rates.chunk(2)
    standard_errors = (early.var(0) / len(early) + late.var(0) / len(late)).sqrt()
    allowed = _DRIFT_ERRORS * standard_errors + _DRIFT_SHARE * rates.mean(0).abs()
    return bool(((early.mean(0) - late.mean(0)).abs() > allowed + _DRIFT_ROUNDING).any())
