"""The work behind the Measure page, which is done in jobs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from astropy.table import Table

from unweave.app.gui.jobs import Job, Jobs
from unweave.core.analysis.apertures import ProfileKind, apertures, divided
from unweave.core.data.region_frames import PixelGrid
from unweave.core.data.region_shapes import Term
from unweave.core.data.regions import Area
from unweave.core.products.measure import Row, TableMaker
from unweave.core.products.measure_files import Printed, printed
from unweave.core.separation.result import Result


def apart(result: Result) -> Result:
    """The result with sky coordinates of its own, which two threads cannot share."""
    return result if result.wcs is None else replace(result, wcs=result.wcs.deepcopy())


@dataclass(frozen=True, eq=False)
class Measured:
    """A ``table`` as it is ``shown``. ``places`` has each row's region, as its place among the terms, or −1."""

    table: Table
    shown: Printed
    places: list[int]


class Surveyor:
    """Measures the regions of one result, in one job at a time. While a region is dragged, the others are kept."""

    def __init__(self, result: Result, band: str = "", components: Sequence[int] | None = None) -> None:
        self._result, self._band, self._components = apart(result), band, components
        self._grid = PixelGrid(self._result.wcs)
        self._areas: dict[Term, Area] = {}
        self._rows: dict[tuple[int, Term], list[Row]] = {}
        self._setting: object = None

    @cached_property
    def _maker(self) -> TableMaker:
        return TableMaker(self._result, self._band or None, self._components)

    def table(self, terms: Sequence[Term], job: Job) -> Measured:
        areas, maker = self._placed(terms), self._maker
        setting = [term if term.excluded else term.name for term in terms]
        keys = [(place, term) for place, term in enumerate(terms) if not term.excluded]
        known = {key: self._rows[key] for key in keys if key in self._rows and setting == self._setting}
        missing = [key for key in keys if key not in known]
        found = apertures(areas, maker.meter.field, {place for place, _ in missing})
        if not keys:
            table = maker.table(maker.rows(found[0]))
            return Measured(table, printed(table), [-1] * len(table))
        for aperture in found:
            job.checkpoint()
            known.setdefault((aperture.origin, terms[aperture.origin]), []).extend(maker.rows(aperture))
        self._rows, self._setting = known, setting
        table = maker.table([row for key in keys for row in known[key]])
        return Measured(table, printed(table), [key[0] for key in keys for _ in known[key]])

    def profile(self, terms: Sequence[Term], place: int, kind: ProfileKind, bins: int, job: Job) -> Table:
        maker, rows = self._maker, list[Row]()
        whole = apertures(self._placed(terms), maker.meter.field, {place}, whole=True)
        for aperture in divided(whole, kind, bins, maker.meter.field.shape[1]):
            job.checkpoint()
            rows += maker.rows(aperture)
        return maker.table(rows)

    def _placed(self, terms: Sequence[Term]) -> list[Area]:
        self._areas = {term: self._areas.get(term) or Area.of(term, self._grid) for term in terms}
        return [self._areas[term] for term in terms]


@dataclass(frozen=True)
class Request:
    """``subject`` is all that the answer depends on. A `title` shows in the status bar."""

    subject: object
    work: Callable[[Job], Any]
    done: Callable[[Any], object]
    failed: Callable[[Exception], object]
    title: str = ""


class Lane:
    """Runs requests one at a time. Of those of one name that wait, only the newest is kept, so a drag never queues."""

    def __init__(self, jobs: Jobs, key: str) -> None:
        self._jobs, self._key = jobs, key
        self._waiting: dict[str, Request] = {}
        self._asked: dict[str, object] = {}

    def ask(self, name: str, request: Request) -> None:
        """Nothing happens if the subject is that of the last request of this name."""
        if name not in self._asked or self._asked[name] != request.subject:
            self._asked[name], self._waiting[name] = request.subject, request
            self._start()

    def clear(self) -> None:
        """Drop what waits and what runs."""
        self._waiting, self._asked = {}, {}
        self._jobs.cancel(self._key)

    def _start(self) -> None:
        if self._jobs.busy(self._key) or not self._waiting:
            return
        request = self._waiting.pop(next(iter(self._waiting)))

        def then(callback: Callable[[Any], object]) -> Callable[[Any], None]:
            def deliver(value: Any) -> None:
                callback(value)
                self._start()

            return deliver

        self._jobs.start(
            request.title, request.work, done=then(request.done), failed=then(request.failed), key=self._key
        )
