"""Reading observations, results and sessions, and keeping the session's cube in step with its plan."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from PyQt6.QtCore import QObject, pyqtSignal

from unweave.app.gui.jobs import Job, Jobs
from unweave.app.gui.observations import Data, Unprepared, joined, share_files, sources_of
from unweave.app.gui.reading import read, read_again, read_further
from unweave.app.gui.session import Session
from unweave.app.gui.survey import surveying
from unweave.app.gui.views.regions.region_text import in_file_pixels
from unweave.app.gui.wording import source_name
from unweave.core.data.band_edits import band_unmasked, band_within, band_without
from unweave.core.data.cube import Cube
from unweave.core.data.preparation import Preparation, Source
from unweave.core.data.region_shapes import written
from unweave.core.data.region_syntax import terms_in
from unweave.core.errors import AmbiguousInputError, InputError
from unweave.core.products.demo import demo_recipe
from unweave.core.products.locate import is_result, relocated, with_points_found
from unweave.core.products.result_file import load_result
from unweave.core.products.session import SavedSession
from unweave.core.products.session_file import is_session, load_session
from unweave.core.separation.recipe import NoiseChoice
from unweave.core.separation.result import Result
from unweave.core.separation.subspace.count import Scree, scree

_RESPONSES = {".arf": "arf", ".rmf": "rmf", ".rsp": "rmf"}
_FIRST_DRAWING_SECONDS, _SMALL_VOXELS = 0.3, 2**20


class Opener(QObject):
    """Nothing in the session changes until a file has been read whole, so a bad one costs nothing.

    ``admit`` is given each source that has been read, and a function to call if the session is to take it in.
    """

    opened = pyqtSignal(object)  # Path
    ambiguous = pyqtSignal(object, object, object)  # Source, AmbiguousInputError, what to call with the answer
    unprepared = pyqtSignal(object, int)  # the Drafts for the user to prepare, the place of the one to show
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
        files, responses = _sorted_out(paths)
        if responses and not files:
            if self._session.plan.source is None:
                self._jobs.report(InputError("That is a response. Open an observation first, then add its response."))
            else:
                self.load(self._edited(lambda made: made.changed(**responses)), place=self._session.observation)
            return
        source = Source(files=tuple(map(str, files)), preparation=Preparation().changed(**responses))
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
                self._loaded(None, 0, found)
            self.opened.emit(files[0])

        failed = partial(self._failed, source, self.load)
        self._jobs.start(f"Opening {files[0].name}", work, done=done, failed=failed, key="open")

    def add_paths(self, paths: Sequence[Path]) -> None:
        """Read one more observation, with any responses, and have the user prepare it beside the others."""
        files, responses = _sorted_out(paths)
        if not files or any(is_session(path) or is_result(path) for path in files):
            self._jobs.report(InputError("That is no observation. Choose an event list or a cube, with any responses."))
        else:
            self._add(Source(files=tuple(map(str, files)), preparation=Preparation().changed(**responses)))

    def _add(self, source: Source) -> None:
        if (data := self._session.loaded) is not None:
            self._jobs.start(
                f"Opening {source_name(source)}",
                partial(read_further, source, data),
                done=lambda drafts: self.unprepared.emit(drafts, len(drafts) - 1),
                failed=partial(self._failed, source, self._add),
                key="open",
            )

    def put_first(self) -> None:
        """Let the observation on show give the pixels of the maps."""
        parts = self._parts()
        self.load(joined([parts.pop(self._session.observation), *parts]))

    def remove(self) -> None:
        """Leave the observation on show out of the next runs."""
        parts = self._parts()
        del parts[self._session.observation]
        self.load(joined(parts))

    def _parts(self) -> list[Source]:
        assert self._session.plan.source is not None
        return list(sources_of(self._session.plan.source))

    def _edited(self, edit: Callable[[Preparation], Preparation]) -> Source:
        """The plan's source, with another preparation for the observation on show."""
        parts, place = self._parts(), self._session.observation
        parts[place] = parts[place].changed(preparation=edit(parts[place].preparation))
        return joined(parts)

    def open_example(self) -> None:
        recipe = demo_recipe()
        assert recipe.source is not None
        self.load(recipe.source, lambda: self._session.edit("number of components", count=len(recipe.components)))

    def load(self, source: Source, then: Callable[[], object] | None = None, place: int = 0) -> None:
        self._jobs.start(
            f"Opening {source_name(source)}",
            partial(read, source, self._session.data),
            done=partial(self._loaded, then, place),
            failed=partial(self._failed, source, self.load),
            key="open",
        )

    def use_region(self, intent: str, region: str) -> None:
        """Crop to a region, cut it out, or measure the background in it."""
        if (cube := self._session.shown_cube) is not None:
            self._prepare(lambda made: _with_region(made, cube, intent, region))

    def use_band(self, intent: str, first: int, last: int) -> None:
        """Mask some channels of the cube on show, keep only those, or take all gaps back into the band."""
        if (cube := self._session.shown_cube) is None:
            return
        axis, edit = cube.spectral, band_without if intent == "mask" else band_within
        self._prepare(
            lambda made: made.changed(band=band_unmasked(axis) if intent == "unmask" else edit(axis, first, last))
        )

    def _prepare(self, edit: Callable[[Preparation], Preparation]) -> None:
        try:
            source, place = self._edited(edit), self._session.observation
        except InputError as error:
            self._jobs.report(error)
            return

        def done(found: Data | Unprepared) -> None:
            if isinstance(found, Unprepared) and found.drafts[place].cube is None:
                self._jobs.report(found.error)
            else:  # If the observations no longer agree, the others can be brought into line in Prepare.
                self._loaded(None, place, found)

        self._jobs.start("Preparing", partial(read, source, self._session.data), done=done, key="open")

    def adopt(self, data: Data, place: int = 0, then: Callable[[], object] | None = None) -> None:
        """Make this the cube to work on, and show its observation at `place`. Earlier runs keep their own data."""
        old, take = self._session.plan.source, partial(self._take, data, place, then)
        if old is not None and share_files(old, data.source):
            take()
        elif not self._refused_during_run():
            self.admit(data.source, take)

    def _take(self, data: Data, place: int, then: Callable[[], object] | None) -> None:
        session = self._session
        if self._refused_during_run():
            return
        old, before, settings = session.plan.source, session.loaded, session.plan.settings
        quick = bool(data.further) and not settings.refine
        if old is not None and share_files(old, data.source):
            # Regions on data without sky coordinates are in the pixels of the cube that they were drawn on.
            moved = before is not None and data.cube.wcs is None and before.cube.shape[1:] != data.cube.shape[1:]
            same = [one.files for one in sources_of(old)] == [one.files for one in sources_of(data.source)]
            session.open_data(
                data,
                "preparation" if same else "change of observations",
                place,
                carried=session.basis and session.basis.number,
                regions="" if moved else session.plan.regions,
                settings=settings.changed(refine=True) if quick else settings,
            )
            if quick:
                session.told.emit("Several observations need the full fit, so Quick run is now off.")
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

    def _loaded(self, then: Callable[[], object] | None, place: int, found: Data | Unprepared) -> None:
        if isinstance(found, Unprepared):
            self.unprepared.emit(found.drafts, found.place)
        else:
            self.adopt(found, place, then)

    def _failed(self, source: Source, again: Callable[[Source], object], error: Exception) -> None:
        if isinstance(error, AmbiguousInputError) and not source.joint:
            self.ambiguous.emit(source, error, again)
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
            work = partial(read_again, source, session.data, shown, tuple(session.runs.values()))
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


def _sorted_out(paths: Sequence[Path]) -> tuple[list[Path], dict[str, tuple[str, ...]]]:
    """The files that are no responses, and the responses by their field of a preparation."""
    responses: dict[str, tuple[str, ...]] = {}
    files = []
    for path in (path.absolute() for path in paths):
        if kind := _RESPONSES.get(Path(path.name.lower().removesuffix(".gz")).suffix):
            responses[kind] = (*responses.get(kind, ()), str(path))
        else:
            files.append(path)
    return files, responses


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
    drawn = in_file_pixels(drawn, cube)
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
