"""The check that a system is an autonomous flow, for the analyses that need one."""

from __future__ import annotations

from typing import Any

from ..models.flow import Flow
from ..runs.progress import describe


def autonomous_flow(system: Any, job: str) -> Flow:
    """The flow of the system's field, with no T."""
    flow = system._flow() if hasattr(system, "_flow") and hasattr(system, "forced") else system
    if not isinstance(flow, Flow):
        raise ValueError(
            f"{job} needs a flow, and {describe(system)} is taken for a map. If it is a vector "
            "field, pass Flow(field), or give --flow. For a map, use periodic_points"
        )
    if flow.forced:
        raise ValueError(
            f"{job} needs an autonomous flow, and this one is forced. Its periodic solutions are "
            "the periodic_points of its map"
        )
    (flow := flow._with_step(1.0)).T = None
    return flow
