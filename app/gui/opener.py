"""Reading observations, results and sessions, and keeping the session's cube in step with its plan."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from PyQt6.QtCore import QObject, pyqtSignal

from unweave.app.gui.jobs import Job, Jobs
from unweave.app.gui.session import Data, Session
from unweave.app.gui.survey import surveying
from unweave.app.gui.wording import source_name
from unweave.core.analysis.as_separated import as_separated
from unweave.core.data.band_edits import band_unmasked, band_within, band_without
from unweave.core.data.cube import Cube
from unweave.core.data.preparation import Preparation, Source
from unweave.core.data.region_frames import PixelGrid
from unweave.core.data.region_shapes import written
from unweave.core.data.region_syntax import terms_in
from unweave.core.data.regions import Area
from unweave.core.errors import AmbiguousInputError, InputError
from unweave.core.io.load import Opened, open_files
from unweave.core.products.demo import demo_recipe
from unweave.core.products.locate import is_result, relocated, with_points_found
from unweave.core.products.reloading import difference
from unweave.core.products.result_file import load_result
from unweave.core.products.session import Run, SavedSession
from unweave.core.products.session_file import is_session, load_session
from unweave.core.separation.recipe import NoiseChoice
from unweave.core.separation.result import Result
from unweave.core.separation.subspace.count import Scree, scree

_RESPONSES = {".arf": "arf", ".rmf": "rmf", ".rsp": "rmf"}
_FIRST_DRAWING_SECONDS, _SMALL_VOXELS = 0.3, 2**20


@dataclass(frozen=True, eq=False)
class Unprepared:
    """Files that open, but give no cube with this preparation."""

    source: Source
    opened: Opened
    error: InputError


def read(source: Source, known: Data | None, job: Job) -> Data | Unprepared:
    """Make the cube of `source`, without reading again the files that `known` has open."""
    same = known is not None and known.source.files == source.files
    opened = known.opened if known and same else open_files(source.files, source.preparation, job.progress)
    try:
        cube = opened.prepare(source.preparation, job.progress)
    except AmbiguousInputError:
        raise
    except InputError as error:
        return Unprepared(source, opened, error)
    return Data(cube.source or source, opened, cube)


class Opener(QObject):
    """Nothing in the session changes until a file has been read whole, so a bad one costs nothing.

    ``admit`` is given each source that has been read, and a function to call if the session is to take it in.
    """

    opened = pyqtSignal(object)  # Path
    ambiguous = pyqtSignal(object, object)  # Source, AmbiguousInputError
    unprepared = pyqtSignal(object)  # Unprepared
    session_read = pyqtSignal(object, object)  # SavedSession, Path
    result_read = pyqtSignal()

    def __init__(self, session: Session, jobs: Jobs) -> None:
        super().__init__(session)
        self._session, self._jobs = session, jobs
        self.admit: Callable[[Source | None, Callable[[], object]], object] = lambda _, go: go()
        self._requested: object = None
        self._scree_of: tuple[Cube, str] | None = None
        session.changed.connect(self._follow)

    def open_paths(self, paths: Sequence[Path]) -> None:
        """Open whatever the user picked. Responses go with the observation among them, or with the one on show."""
        responses: dict[str, tuple[str, ...]] = {}
        files = []
        for path in (path.absolute() for path in paths):
            if kind := _RESPONSES.get(Path(path.name.lower().removesuffix(".gz")).suffix):
                responses[kind] = (*responses.get(kind, ()), str(path))
            else:
                files.append(path)
        source = self._session.plan.source if responses and not files else Source(files=tuple(map(str, files)))
        if source is None:
            self._jobs.report(InputError("That is a response. Open an observation first, then add its response."))
            return
        source = source.changed(preparation=source.preparation.changed(**responses))
        if len(files) != 1:
            self.load(source)
            return

        def work(job: Job) -> SavedSession | tuple[Result, tuple[str, ...]] | Data | Unprepared:
            if is_session(files[0]):
                return load_session(files[0])
            return _read_result(files[0]) if is_result(files[0]) else read(source, None, job)

        def done(found: SavedSession | tuple[Result, tuple[str, ...]] | Data | Unprepared) -> None:
            if isinstance(found, SavedSession):
                self.session_read.emit(found, files[0])
            elif isinstance(found, tuple):
                self.admit(found[0].recipe.source, partial(self._adopt_result, *found))
            else:
                self._loaded(None, found)
            self.opened.emit(files[0])

        self._jobs.start(f"Opening {files[0].name}", work, done=done, failed=partial(self._failed, source), key="open")

    def open_example(self) -> None:
        recipe = demo_recipe()
        assert recipe.source is not None
        self.load(recipe.source, lambda: self._session.edit("number of components", count=len(recipe.components)))

    def load(self, source: Source, then: Callable[[], object] | None = None) -> None:
        self._jobs.start(
            f"Opening {source_name(source)}",
            partial(read, source, self._session.data),
            done=partial(self._loaded, then),
            failed=partial(self._failed, source),
            key="open",
        )

    def use_region(self, intent: str, region: str) -> None:
        """Crop to a region, cut it out, or measure the background in it."""
        source, cube = self._session.plan.source, self._session.cube
        if source is None or cube is None:
            return
        try:
            made = _with_region(source.preparation, cube, intent, region)
        except InputError as error:
            self._jobs.report(error)
            return
        self._prepare(source.changed(preparation=made))

    def use_band(self, intent: str, first: int, last: int) -> None:
        """Mask some channels of the cube on show, keep only those, or take all gaps back into the band."""
        source, cube = self._session.plan.source, self._session.cube
        if source is None or cube is None:
            return
        try:
            edit = band_without if intent == "mask" else band_within
            band = band_unmasked(cube.spectral) if intent == "unmask" else edit(cube.spectral, first, last)
        except InputError as error:
            self._jobs.report(error)
            return
        self._prepare(source.changed(preparation=source.preparation.changed(band=band)))

    def _prepare(self, source: Source) -> None:
        self._jobs.start(
            "Preparing",
            partial(read, source, self._session.data),
            done=lambda found: self.adopt(found) if isinstance(found, Data) else self._jobs.report(found.error),
            key="open",
        )

    def adopt(self, data: Data, then: Callable[[], object] | None = None) -> None:
        """Make this the cube to work on. Earlier runs stay in the history, with their own data."""
        if not self._refused_during_run():
            self.admit(data.source, partial(self._take, data, then))

    def _take(self, data: Data, then: Callable[[], object] | None) -> None:
        session = self._session
        if self._refused_during_run():
            return
        old, before = session.plan.source, session.loaded
        if old is not None and old.files == data.source.files:
            # Regions on data without sky coordinates are in the pixels of the cube that they were drawn on.
            moved = before is not None and data.cube.wcs is None and before.cube.shape[1:] != data.cube.shape[1:]
            session.open_data(
                data,
                "preparation",
                carried=session.basis and session.basis.number,
                regions="" if moved else session.plan.regions,
            )
        else:
            session.open_data(data, "opening", carried=None, count=None, identify=(), regions="")
        if then is not None:
            then()

    def retry(self) -> None:
        """Read the plan's cube again, if that has failed or was cancelled."""
        if not self._jobs.busy("cube"):
            self._requested = None
            self._follow()

    def stop_reading(self) -> None:
        self._jobs.cancel("cube")
        self._session.told.emit("The data were not read. Click a run under History, or open them again.")

    def stop_counting(self) -> None:
        """A count under another noise model must not stand for this one."""
        self._jobs.cancel("scree")
        self._session.set_scree(None)

    def _refused_during_run(self) -> bool:
        if self._session.live is not None:
            self._jobs.report(InputError("A run is in progress. Let it finish or cancel it, then try again."))
        return self._session.live is not None

    def _loaded(self, then: Callable[[], object] | None, found: Data | Unprepared) -> None:
        if isinstance(found, Unprepared):
            self.unprepared.emit(found)
            return
        self.adopt(found, then)

    def _failed(self, source: Source, error: Exception) -> None:
        if isinstance(error, AmbiguousInputError):
            self.ambiguous.emit(source, error)
        else:
            self._jobs.report(error)

    def _adopt_result(self, result: Result, notes: tuple[str, ...]) -> None:
        session = self._session
        if self._refused_during_run():
            return
        session.add_result(result)
        self.result_read.emit()
        if notes:
            session.told.emit(" ".join(notes))

    def _follow(self) -> None:
        """Load the cube that the plan has come to name (by undo, the history or a file), and then its scree."""
        session, source, shown = self._session, self._session.plan.source, self._session.run
        if session.cube is not None or source is None:
            self._requested = None
            self._jobs.cancel("cube")
        elif (source, shown) != self._requested:
            self._requested = source, shown
            work = partial(_read_again, source, session.data, shown, tuple(session.runs.values()))
            self._jobs.start(
                f"Opening {source_name(source)}", work, done=lambda found: session.set_data(*found), key="cube"
            )
        cube = session.loaded.cube if session.loaded else None
        wanted = None if cube is None else (cube, session.plan.settings.noise)
        if wanted != self._scree_of:
            self._scree_of = wanted
            self._jobs.cancel("scree")
            if cube is not None:
                noise = session.plan.settings.noise
                self._jobs.start(
                    "Counting the components",
                    partial(_counted, cube, noise),
                    done=session.set_scree,
                    failed=self._no_scree,
                    key="scree",
                )

    def _no_scree(self, error: Exception) -> None:
        self.stop_counting()
        self._jobs.report(error)


def _counted(cube: Cube, noise: NoiseChoice, job: Job) -> Scree:
    """The count takes every core, and would hold up the first drawing of a large cube. So that goes first."""
    job.rest(_FIRST_DRAWING_SECONDS * (cube.data.size > _SMALL_VOXELS))
    return scree(cube, noise, surveying(job, cube))


def _with_region(made: Preparation, cube: Cube, intent: str, region: str) -> Preparation:
    """The preparation of `cube`, with a region that was drawn on it."""
    earlier = [term for term in terms_in(made.region or "") if term.has_area]
    holes = [term for term in earlier if term.excluded]
    if cube.wcs is None and (holes != earlier or made.pixel not in (None, 1)):
        raise InputError(
            "These data have no sky coordinates, so a region must be drawn on the file's own pixels. "
            "Undo the crop or the binning, and draw it again."
        )
    (drawn,) = terms_in(region)
    if cube.wcs is None:
        # It is in the pixels on show, whose axes may be in another order than the file's.
        figures = Area.of(drawn, PixelGrid(None)).figures
        own = PixelGrid(None, cube.frames)
        drawn = replace(drawn, shapes=tuple(figure.in_frame("image", own).shape for figure in figures))
    if intent == "background":
        return made.changed(background=written([drawn]))
    # A tag that marks a background would only clash with the shapes that are there.
    kept = [replace(term, properties=()) for term in (*(earlier if intent == "exclude" else holes), drawn)]
    return made.changed(region=written(kept))


def _read_result(path: Path) -> tuple[Result, tuple[str, ...]]:
    result = load_result(path)
    if result.recipe.source is None:
        return result, ()
    source, notes = relocated(result.recipe.source, path)
    settings, moved = with_points_found(result.recipe.settings, path)
    return replace(result, recipe=result.recipe.changed(source=source, settings=settings)), notes + moved


def _read_again(
    source: Source, known: Data | None, shown: Run | None, runs: Sequence[Run], job: Job
) -> tuple[Data, list[Result]]:
    """The cube of `source` that `shown` was made from, with the results of all the runs that were."""

    def change(run: Run | None, data: Data) -> str | None:
        return None if run is None else difference(run.result, as_separated(data.cube, run.result), job.progress)

    def with_results(data: Data) -> tuple[Data, list[Result]]:
        others = (run for run in runs if run.result.recipe.source == source)
        return data, [run.result for run in others if run is shown or not change(run, data)]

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
