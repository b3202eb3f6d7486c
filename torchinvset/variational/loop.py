"""The loop of `minimize` over levels and steps, with its history, checkpoint and callback."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from ..base.status import Status
from ..runs.progress import Progress, Steps
from .checkpoint import CloudCheckpoint
from .cloud import PointCloud
from .levels import Level, WorkingCloud


@dataclass
class Minimization:
    """The work of one call of `minimize`, in the form that `Job.run` takes."""

    cloud: WorkingCloud
    plan: list[Level]
    tol: float
    callback: Callable[[int, PointCloud], bool | None] | None
    checkpoint: CloudCheckpoint | None
    #: It keeps one record for each step, with those of a resumed run, and draws the progress bar.
    progress: Progress
    #: Why the latest descent ended.
    status: Status = Status.STEP_LIMIT

    def steps(self) -> Steps:
        """Descend on each level in turn. `progress` draws the bar, so this yields nothing."""
        with self.progress:
            for index, level in enumerate(self.plan):
                if self.cloud.enter(index, level.size, last=index == len(self.plan) - 1):
                    steps = level.last_step - len(self.progress.records)
                    self.status = self.cloud.descend(steps, self.tol, self._after_step)
                if self.status == Status.INTERRUPTED:
                    break
        return iter(())

    def wrap_up(self, finished: bool) -> Status:
        """Save the checkpoint, put n points into the user's cloud, and say how the run ended."""
        cloud, progress = self.cloud, self.progress
        status = self.status if finished else Status.INTERRUPTED
        progress.close()
        try:
            if self.checkpoint:
                self.checkpoint.save(progress.records)
        except KeyboardInterrupt:  # A signal during the write is raised once the file is complete.
            status = Status.INTERRUPTED
        cloud.fill_up()
        cloud.write_back()
        if not progress.records:
            progress.record("start", cloud.objective, len(cloud.user_cloud))
        return status

    def _after_step(self) -> bool:
        """Record the step, and return whether the callback wants to stop."""
        cloud, progress = self.cloud, self.progress
        progress.record("minimize", cloud.objective, len(cloud.points))
        progress.advance_to(len(progress.records))
        if self.checkpoint and self.checkpoint.due:
            self.checkpoint.save(progress.records)
        if self.callback is None:
            return False
        cloud.write_back()
        return self.callback(len(progress.records), cloud.user_cloud) is True
