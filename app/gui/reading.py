"""The work of making cubes from files, which is done in a job."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from unweave.app.gui.jobs import Job
from unweave.app.gui.observations import Data, Draft, Unprepared, gathered, like_the_first, sources_of
from unweave.app.gui.wording import source_name
from unweave.core.analysis.as_separated import as_separated
from unweave.core.data.preparation import Source
from unweave.core.errors import AmbiguousInputError, InputError
from unweave.core.io.load import open_files
from unweave.core.products.reloading import difference
from unweave.core.products.session import Run
from unweave.core.progress import Progress
from unweave.core.separation.result import Result


def prepared(draft: Draft, progress: Progress) -> Draft:
    """With its cube, and with what the data decided written into its source."""
    if draft.cube is not None:
        return draft
    cube = draft.opened.prepare(draft.source.preparation, progress)
    return Draft(cube.source or draft.source, draft.opened, cube)


def read(source: Source, known: Data | None, job: Job) -> Data | Unprepared:
    """Make the cube of `source`, without reading again the files that `known` has open.

    When only some of several observations change, the others keep their cubes.
    """
    before, parts = known.drafts if known else (), sources_of(source)
    edited = known is not None and known.source != source
    drafts = []

    def report(place: int, done: float) -> None:
        job.progress((place + done) / len(parts))

    for place, part in enumerate(parts):
        same = [one for one in before if one.source.files == part.files]
        opened = same[0].opened if same else open_files(part.files, part.preparation, partial(report, place))
        drafts.append(next((one for one in same if edited and one.source == part), Draft(part, opened)))
    changed = next((place for place, draft in enumerate(drafts) if draft.cube is None), 0)
    for place, draft in enumerate(drafts):
        try:
            drafts[place] = prepared(draft, partial(report, place))
        except AmbiguousInputError:
            raise
        except InputError as error:
            return Unprepared(tuple(drafts), error, place)
    try:
        return gathered(drafts)
    except InputError as error:
        return Unprepared(tuple(drafts), error, changed)


def read_further(source: Source, known: Data, job: Job) -> tuple[Draft, ...]:
    """The observations of `known`, and after them that of `source`, for the user to prepare."""
    found, drafts = read(source, None, job), known.drafts
    return *drafts, like_the_first(found.drafts[0], drafts[0]) if isinstance(found, Data) else found.drafts[0]


def ready_to_draw(result: Result) -> Result:
    """The result keeps its blurred maps, which are too slow for the window's thread on a large field."""
    for part in (result, *result.joint):
        _ = part.blurred_maps
    return result


def read_again(
    source: Source, known: Data | None, shown: Run | None, runs: Sequence[Run], job: Job
) -> tuple[Data, list[Result]]:
    """The cube of `source` that `shown` was made from, with the results of all the runs that were."""

    def change(run: Run | None, data: Data) -> str | None:
        return None if run is None else difference(run.result, as_separated(data.cube, run.result), job.progress)

    def with_results(data: Data) -> tuple[Data, list[Result]]:
        others = (run for run in runs if run.result.recipe.source == source)
        return data, [ready_to_draw(run.result) for run in others if run is shown or not change(run, data)]

    with suppress(InputError):  # A cube on disk cannot be read once its file has changed.
        if known is not None and known.source == source and not change(shown, known):
            return with_results(known)
    try:
        found = read(source, known, job)
        if isinstance(found, Unprepared):
            raise found.error
        if shown is not None and (how := change(shown, found)):
            raise InputError(
                f"{source_name(source)} no longer gives the cube that run {shown.number} was made from ({how}). "
                "Open it to separate it as it is now, or restore it and click the run under History."
            )
        return with_results(replace(found, source=source))
    except InputError as error:
        raise InputError(f"{error} Without the data, finished runs can still be viewed and exported.") from None
