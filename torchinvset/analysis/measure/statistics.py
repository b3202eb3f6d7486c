"""From independent tallies of growth and escape to figures with standard errors."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .lyapunov import information_dimension

_SIGNIFICANT = 4.0  # standard errors
_LONE = 0.03  # of the expansion: an entropy below this cannot be told from none
_SLOW = 0.01  # in a step: rates below this are not asked to have relative digits


class Figures(NamedTuple):
    """Rates are per step. Each may have one leading axis more."""

    escape_rate: Tensor
    lyapunov: Tensor
    dimension: Tensor
    entropy: Tensor


def estimate(tallies: Tensor, steps: float, conserved: int) -> tuple[Figures, Figures]:
    """The figures and their errors, from `(m, 1 + k)` rates of escape and growth over `steps`.

    The errors are the jackknife's. The exponents of `conserved` quantities are added as 0, and
    the dimension is that within their level.
    """
    count, mean = len(tallies), tallies.mean(0)
    errors = tallies.std(0) / count**0.5
    # A neutral direction grows by a bounded factor, which every tally may share.
    neutral = mean[1:].abs() <= _SIGNIFICANT * errors[1:] + 2 * _SIGNIFICANT / steps
    # Few copies stay near a single cycle, which biases their escape. Its own is its expansion.
    lone = mean[0] > (1 - _LONE) * mean[1:].where(~neutral, 0.0).clamp(min=0).sum() > 0

    def figures(rates: Tensor) -> Figures:
        exponents = rates[..., 1:]
        clear = exponents.where(~neutral, 0.0).sort(descending=True).values
        expansion = clear.clamp(min=0).sum(-1)
        escape = expansion if lone else rates[..., 0]
        entropy = (expansion - escape).clamp(min=0)
        zeros = exponents.new_zeros(*escape.shape, conserved)
        exponents = torch.cat([exponents, zeros], -1).sort(descending=True).values
        return Figures(escape, exponents, information_dimension(clear, entropy), entropy)

    partial = figures((count * mean - tallies) / (count - 1))
    return figures(mean), Figures(*(each.std(0) * (count - 1) / count**0.5 for each in partial))


def unbiased(tallies: Tensor, steps: int) -> Tensor:
    """A finite population's tallies of so many steps, less their bias to first order.

    The share that survives is right on average, so its logarithm is too low, and runs in which
    few survived should count for less.
    """
    offsets = tallies - tallies.mean(0)
    bias = steps * offsets[:, 0] @ offsets / (len(tallies) - 1)
    bias[0] /= 2
    return tallies - bias


def relative_error(values: Figures, errors: Figures) -> float:
    """The largest. An exponent is measured against the first, if that is larger."""
    first = values.lyapunov[0].abs().clamp(min=_SLOW)
    scales = Figures(
        values.escape_rate + 1e-300,
        values.lyapunov.abs().maximum(first),
        values.dimension.clamp(min=0.5),
        values.entropy.maximum(first / 2),
    )
    return max(float((error / scale).max()) for error, scale in zip(errors, scales, strict=True))


def drifts(tallies: Tensor) -> bool:
    """Whether the escape rate or the first exponent differs between early and late tallies."""
    early, late = tallies[:, :2].chunk(2)
    noise = (early.var(0) / len(early) + late.var(0) / len(late)).sqrt()
    allowed = 1.5 * _SIGNIFICANT * noise + _SLOW * tallies[:, :2].mean(0).abs()
    return bool(((early.mean(0) - late.mean(0)).abs() > allowed + 1e-12).any())
