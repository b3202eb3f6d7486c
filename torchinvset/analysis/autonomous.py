"""The check that a system is an autonomous flow, for the analyses that need one."""

from __future__ import annotations

from typing import Any

from ..models.flow import Flow
from ..runs.progress import describe


def autonomous_flow(system: Any, caller: str) -> Flow:
    """Return a new `Flow` of the system's field whose T is not set.

    Equilibria and closed orbits do not depend on T, so the library is free to choose its own.
    A map or a forced flow raises a ValueError, which names the entry point `caller`.
    """
    is_built_in_flow = hasattr(system, "_flow") and hasattr(system, "forced")
    flow = system._flow() if is_built_in_flow else system
    if not isinstance(flow, Flow):
        raise ValueError(
            f"{caller} needs a flow, and {describe(system)} is taken for a map. If it is a vector "
            "field, pass Flow(field), or give --flow. For a map, use periodic_points"
        )
    if flow.forced:
        raise ValueError(
            f"{caller} needs an autonomous flow, and this one is forced. Its periodic solutions "
            "are the periodic_points of its map"
        )
    copy = flow._with_step(1.0)
    copy.T = None
    return copy
