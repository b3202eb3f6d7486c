"""Where the orbits of a map may go, beyond the rule that their samples lie in the cube."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

#: The scatter of a coordinate is at most this share of it, so that it never changes its sign.
_MOST_RELATIVE_SCATTER = 1e-6
#: The digits of this over 1 + |x| after the point serve as a random number. A larger value mixes
#: better, and leaves fewer digits. A product would not do: a linear map would carry it along.
_HASH_NUMERATOR = 3_141_592_653.589793


@dataclass
class Domain:
    """The restrictions on one map's orbits, and the options of its simulations.

    The map's engines on the CPU and on a GPU share one domain. Compiled kernels have its values
    built in, so it must not change after the first simulation.
    """

    #: Tests of `(n, d)` inner points that say which of them count as outside. The first applies
    #: at an orbit's samples, and the second along a flow's trajectory between them.
    avoid: Callable[[Tensor], Tensor] | None = None
    avoid_between: Callable[[Tensor], Tensor] | None = None
    #: Whether a flow must stay in the cube at all times, and not only at its samples. That is so
    #: for a flow that the user gave no T, since its samples are then our own choice.
    at_all_times: bool = False
    #: The largest inner coordinate that a simulation may reach before it counts as escaped.
    reach: float = 1.0
    #: A factor just below 1 on each point of a simulation. See `InnerMap.prepare_long_runs`.
    dither: float = 1.0
    #: The most by which a simulation moves each coordinate toward 0, by an amount that is as good
    #: as random and yet depends only on that coordinate. Unlike the dither, it gives a map whose
    #: slopes are powers of 2 new digits that are independent of the old, as statistics need.
    scatter: float = 0.0
    #: Whether a flow's simulation chooses its step size afresh at each sample, as the map does.
    restarts: bool = False

    @property
    def restricts(self) -> bool:
        """Whether a point of a flow can lack an image, though its integration succeeds."""
        return self.avoid is not None or self.at_all_times

    def carried_on(self, images: Tensor) -> Tensor:
        """The inner points from which a simulation goes on, after it has reached these images."""
        if self.dither != 1:
            images = images * self.dither
        if self.scatter:
            shares = (_HASH_NUMERATOR / (1 + images.abs())).frac()
            most = (_MOST_RELATIVE_SCATTER * images).clamp(-self.scatter, self.scatter)
            images = images - shares * most
        return images.clamp(-self.reach, self.reach)
