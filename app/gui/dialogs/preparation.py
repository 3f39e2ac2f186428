"""Choosing how files become a cube, with a preview of that cube."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from astropy.wcs import WCS
from PyQt6.QtCore import QSignalBlocker, pyqtSignal
from PyQt6.QtWidgets import QDialog, QStackedWidget, QTabBar, QWidget

from unweave.app.gui.banner import explain
from unweave.app.gui.control_names import with_controls
from unweave.app.gui.dialogs.preparation_form import PreparationForm
from unweave.app.gui.dialogs.preparation_views import View, instrument_views
from unweave.app.gui.jobs import Job, Jobs
from unweave.app.gui.observations import Data, Draft, gathered, without_models
from unweave.app.gui.reading import prepared
from unweave.app.gui.views.controls import chooser, label, tip
from unweave.app.gui.views.images.image_view import ImageView
from unweave.app.gui.views.images.scaling import Scale
from unweave.app.gui.views.pacing import single_shot
from unweave.app.gui.views.spectra.spectrum_plot import Curve, SpectrumPlot
from unweave.app.gui.views.sums import band_image
from unweave.app.gui.widgets import button_text, column, main_button, row, scrolled
from unweave.app.gui.wording import source_name
from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube, Totals, totals
from unweave.core.data.event_binning import Sketch
from unweave.core.data.spectral import SpectralAxis
from unweave.core.errors import InputError
from unweave.core.notes import typed

TYPING_MILLISECONDS = 350
_DATA = "Data"


@dataclass(frozen=True, eq=False)
class Preview:
    """A ``cube`` summed over channels and over pixels, with its size in words, and the ``parts`` of its instrument.

    ``drafts`` are all the observations, and ``outcome`` the data that they give together, or why they give none.
    """

    cube: Cube
    image: Floats
    spectrum: Floats
    facts: str
    parts: dict[str, View]
    drafts: tuple[Draft, ...]
    outcome: Data | InputError


def make_preview(drafts: Sequence[Draft], place: int, job: Job) -> Preview:
    """Of the observation at `place`. The job is sent a sketch of a long event list, and the percentage that is done."""
    told, draft = 0, drafts[place]

    def progress(fraction: float) -> None:
        nonlocal told
        job.checkpoint()
        if int(100 * fraction) > told:
            job.send(told := int(100 * fraction))

    if draft.cube is None and (sketch := draft.opened.sketch(draft.source.preparation, lambda _: job.checkpoint())):
        job.send(sketch)
    draft = prepared(draft, lambda fraction: progress(0.7 * fraction))
    cube = draft.cube
    assert cube is not None
    sums = totals(cube, lambda fraction: progress(0.7 + 0.3 * fraction))
    (channels, ny, nx), spectrum, voxels = cube.shape, sums.spectrum, int(sums.pixels.sum())
    size = cube.data.nbytes + (0 if cube.variance is None else cube.variance.nbytes)
    where = "on disk" if cube.on_disk else "in memory"
    facts = f"{channels:,} channels × {nx:,} × {ny:,} pixels  ·  {size / 1e6:,.1f} MB {where}"
    if cube.counts:
        facts += f"\n{spectrum.sum():,.0f} counts  ·  {spectrum.sum() / max(voxels, 1):.3g} counts a voxel"
    together = _together([*drafts[:place], draft, *drafts[place + 1 :]], job)
    return Preview(cube, _image(cube, sums, job), spectrum, facts, instrument_views(cube, sums), *together)


def _together(drafts: list[Draft], job: Job) -> tuple[tuple[Draft, ...], Data | InputError]:
    """Prepare those that were edited and left before their preview came."""
    for place, draft in enumerate(drafts):
        try:
            drafts[place] = prepared(draft, lambda _: job.checkpoint())
        except InputError as error:
            return tuple(drafts), InputError(f"Observation {place + 1}: {error}")
    try:
        return tuple(drafts), gathered(drafts)
    except InputError as error:
        return tuple(drafts), error


def _image(cube: Cube, sums: Totals, job: Job) -> Floats:
    """All the channels, as the viewer shows them. Only a weighted mean takes another pass."""
    widths = cube.spectral.widths.value
    if not cube.density or (not cube.channel_masked and np.allclose(widths, widths[0], rtol=1e-6, atol=0)):
        return np.where(cube.footprint, sums.image / (len(widths) if cube.density else 1), np.nan)
    steps = band_image(cube, 0, len(widths) - 1)
    while True:
        job.checkpoint()
        try:
            next(steps)
        except StopIteration as end:
            return np.asarray(end.value)


def _data_view(image: Floats, spectrum: Floats, wcs: WCS | None, unit: str) -> View:
    return View(image, wcs, unit, "Whole field", [Curve(spectrum, steps=True)])


class PreparationDialog(QDialog):
    """Each observation has a tab and a form, and all are used together, since they must agree in some things.

    ``prepared`` carries the `Data` that was last previewed, and the place of the observation on show.
    """

    prepared = pyqtSignal(object, int)

    def __init__(self, parent: QWidget, jobs: Jobs, drafts: Sequence[Draft], place: int, folder: Path) -> None:
        super().__init__(parent)
        self._jobs, self._drafts, self._folder = jobs, list(drafts), folder
        self._accept_when_ready = False
        self._doing = ""
        self.preview: Preview | None = None
        self._forms: dict[int, PreparationForm] = {}
        self._typed_in: set[int] = set()  # The places whose drafts are behind their forms.
        self._pages, self.tabs = QStackedWidget(), QTabBar()
        for number, draft in enumerate(drafts, 1):
            tab = self.tabs.addTab(f"{number}  {button_text(source_name(draft.source), 40)}")
            self.tabs.setTabToolTip(tab, tip("\n".join(draft.source.files)))
        self.tabs.setAccessibleName("Observations")
        self.tabs.setExpanding(False)
        self.tabs.setCurrentIndex(place)
        self.tabs.setHidden(len(drafts) == 1)
        self._image, self._spectrum = ImageView(scale=Scale(stretch="Sqrt")), SpectrumPlot()
        self.facts, self.problem = label(role="heading"), label(role="warning")
        self.shown = chooser([_DATA], "Preview", "The data, or the exposure, PSF or background that the fit will use.")
        self.shown.setVisible(False)
        self.shown.currentTextChanged.connect(self._show_part)
        self._timer = single_shot(self, self._request)
        self.tabs.currentChanged.connect(self._turn_to)
        self._use, buttons = main_button(self, "Use this cube" if len(drafts) == 1 else "Use these cubes")
        buttons.accepted.connect(self.accept)
        self._spectrum.setFixedHeight(160)
        shown = column(row(self.shown, None), self._image, self._spectrum, self.facts, self.problem)
        shown.setStretch(1, 1)
        body = row(self._pages, shown, spacing=16)
        body.setStretch(1, 1)
        self._pages.setFixedWidth(410)
        self.setLayout(column(self.tabs, body, buttons, margin=14, spacing=10))
        what = source_name(drafts[0].source) if len(drafts) == 1 else f"{len(drafts)} observations"
        self.setWindowTitle(f"Prepare {what}")
        self.resize(1040, 620 + 40 * (len(drafts) > 1))
        self._turn_to(place)
        self.form.entries["band"].setFocus()

    @property
    def form(self) -> PreparationForm:
        """That of the observation on show."""
        return self._forms[self.tabs.currentIndex()]

    def accept(self) -> None:
        if self.preview is None:
            self._accept_when_ready = True
        elif isinstance(self.preview.outcome, Data):
            super().accept()
            self.prepared.emit(self.preview.outcome, self.tabs.currentIndex())

    def _turn_to(self, place: int) -> None:
        if place not in self._forms:
            form = self._forms[place] = PreparationForm(self._drafts[place].source.preparation, self._folder)
            form.edited.connect(partial(self._edited, place))
            self._pages.addWidget(scrolled(column(form, None)))
        self._pages.setCurrentIndex(list(self._forms).index(place))
        self.preview, self._accept_when_ready = None, False
        self._timer.stop()
        self._jobs.cancel("preview")
        self._image.set_image(None)
        self._spectrum.set_curves([])
        self._request()

    def done(self, result: int) -> None:
        self._timer.stop()
        self._jobs.cancel("preview")
        super().done(result)

    def _edited(self, place: int) -> None:
        self._typed_in.add(place)
        self.preview, self._accept_when_ready = None, False
        self._jobs.cancel("preview")
        self._use.setEnabled(True)
        self._timer.start(TYPING_MILLISECONDS)

    def _request(self) -> None:
        shown = self.tabs.currentIndex()
        for place in sorted(self._typed_in):
            try:
                made, draft = self._forms[place].preparation(), self._drafts[place]
            except InputError as error:
                self._refuse(error if place == shown else InputError(f"Observation {place + 1}: {error}"))
                return
            self._drafts[place] = Draft(draft.source.changed(preparation=made), draft.opened)
            self._typed_in.remove(place)
        self._doing = "Preparing…"
        self.facts.setText(self._doing)
        work = partial(make_preview, tuple(self._drafts), shown)
        self._jobs.start("", work, done=self._show, failed=self._refuse, update=self._show_so_far, key="preview")

    def _show_so_far(self, news: Sketch | int) -> None:
        if isinstance(news, int):
            self.facts.setText(f"{self._doing} {news}%")
            return
        ny, nx = news.image.shape
        self._doing = f"{len(news.spectrum):,} channels × {nx:,} × {ny:,} pixels, from a sample. Counting all events…"
        self.facts.setText(self._doing)
        self.problem.setText("")
        self._draw(_data_view(news.image, news.spectrum, news.wcs, "count"), news.spectral)

    def _draw(self, view: View, axis: SpectralAxis) -> None:
        self._image.set_image(view.image, view.wcs, view.unit)
        self._spectrum.set_axis(axis)
        self._spectrum.set_value_label(view.label)
        self._spectrum.set_curves(view.curves)

    def _show_part(self, title: str) -> None:
        if (preview := self.preview) is not None:
            cube = preview.cube
            view = preview.parts.get(title) or _data_view(preview.image, preview.spectrum, cube.wcs, cube.unit)
            self._draw(view, cube.spectral)

    def _show(self, preview: Preview) -> None:
        self.preview, self._drafts, cube, outcome = preview, list(preview.drafts), preview.cube, preview.outcome
        self._use.setEnabled(isinstance(outcome, Data))
        if isinstance(outcome, Data):
            warnings = (note for note in typed(cube.notes) if note.severity == "warning")
            self.problem.setText(with_controls("\n".join([*without_models(outcome.cube), *warnings])))
        else:
            self.problem.setText(explain(outcome))
        preparation, instrument = self._drafts[self.tabs.currentIndex()].source.preparation, cube.instrument
        parts: dict[str, object] = {
            "exposure_map": cube.exposure_map,
            "psf": instrument.psf,
            "background_model": instrument.backgrounds or None,
        }
        if not (preparation.arf or preparation.rmf or preparation.exposure_map):
            parts |= {"arf": cube.exposure_map, "rmf": cube.response}
        self.form.show_chosen(preparation, [name for name, part in parts.items() if part is not None])
        self.facts.setText(preview.facts)
        title = self.shown.currentText()
        with QSignalBlocker(self.shown):
            self.shown.clear()
            self.shown.addItems([_DATA, *preview.parts])
            self.shown.setCurrentText(title)
        self.shown.setVisible(bool(preview.parts))
        self._show_part(title)
        if self._accept_when_ready:
            self.accept()

    def _refuse(self, error: Exception) -> None:
        self._accept_when_ready = False
        self._use.setEnabled(False)
        self.problem.setText(explain(error))
        self.facts.setText("These settings give no cube.")
        self._image.set_image(None)
        self._spectrum.set_curves([])
