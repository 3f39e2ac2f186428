"""Progress for the work that surveys a whole cube: counting its components, and judging a fit."""

from unweave.app.gui.jobs import Job
from unweave.core.data.cube import Cube
from unweave.core.separation.steps import Checkpoint, paced
from unweave.core.separation.subspace.passes import pass_length

# A survey takes 3 to 8 passes, and its bar slows down after this many.
_PASSES = 4


def surveying(job: Job, cube: Cube) -> Checkpoint:
    return paced(job.progress, _PASSES * pass_length(cube))
