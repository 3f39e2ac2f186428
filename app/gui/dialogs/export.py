"""Choosing what to export, and where."""

from pathlib import Path
from threading import Event

from PyQt6.QtCore import Qt, pyqtSignal
from PyQt6.QtWidgets import (
    QCheckBox,
    QComboBox,
    QDialog,
    QFormLayout,
    QGridLayout,
    QLayout,
    QLineEdit,
    QListWidget,
    QPushButton,
    QWidget,
)

from unweave.app.gui.banner import explain
from unweave.app.gui.control_names import with_controls
from unweave.app.gui.jobs import Job, Jobs
from unweave.app.gui.views.controls import label, tip
from unweave.app.gui.widgets import (
    ask_for_folder,
    ask_to_open,
    column,
    holder,
    main_button,
    row,
    scrolled,
    shortened,
    typed_path,
)
from unweave.core.analysis.parts import Term
from unweave.core.data.cube import Cube
from unweave.core.errors import InputError
from unweave.core.products.export import PRODUCTS, Cubes, export, planned_files, unavailable
from unweave.core.products.spectral_grid import SpectralGrid
from unweave.core.separation.result import Result

_LARGE = ("fitted", "residual")
_PICK = "A region file…"


def region_choices(regions: str) -> list[tuple[str, str]]:
    """The title and text of each drawn region, then of all together. Excluded shapes are cut out of every one."""
    frame, shapes, holes = "", [], ""
    for line in regions.splitlines():
        if line.startswith("-"):
            holes += f"{frame}\n{line}\n"
        elif "(" in line:
            shapes.append((line, f"{frame}\n{line}\n"))
        elif not line.startswith("#"):
            frame = line
    choices = [(f"Drawn region {n}: {line[:70]}", text + holes) for n, (line, text) in enumerate(shapes, 1)]
    if len(shapes) > 1:
        choices.append(("All the drawn regions together", regions))
    return choices + [("The whole field, less the excluded regions", holes)] * bool(holes)


class ExportDialog(QDialog):
    """Lists the files before it writes them, and stays open if writing fails or is cancelled."""

    exported = pyqtSignal(object, list)  # the folder, its new files

    def __init__(
        self, parent: QWidget, jobs: Jobs, result: Result, cube: Cube | None, regions: str, folder: Path
    ) -> None:
        super().__init__(parent)
        self._jobs, self._result, self._cube = jobs, result, cube
        self._stop = Event()
        self.folder, browse = QLineEdit(str(folder)), QPushButton("Browse…")
        self.products = {key: QCheckBox(text) for key, text in PRODUCTS.items()}
        missing = unavailable(result, cube)
        if cube is None:
            missing["residual"] = "The residual cube needs the data, which are not loaded."
        for key in missing:
            self.products[key].setEnabled(False)
        reasons = label(with_controls("\n".join(missing.values())), "muted")
        self.region = QComboBox()
        self.region.setToolTip(tip("Spectra are summed over this part of the sky. Maps always cover the whole field."))
        self.region.addItem("The whole field", None)
        for title, text in region_choices(regions):
            self.region.addItem(title, text)
        self.region.addItem(_PICK, None)
        self.region.setEnabled(cube is not None)
        self.region.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.files, self.replace, self.problem = QListWidget(), QCheckBox(), label(role="warning")
        self.go, buttons = main_button(self, "Export")
        form = QFormLayout()
        form.addRow("&Spectra of", self.region)
        form.addRow("Folder", row(self.folder, browse))
        self.folder.setAccessibleName("Folder")
        self.files.setAccessibleName("Files to be written")
        choices = column(label("What to write", "heading"), *self.products.values(), reasons, None)
        body = row(choices, self._cube_choices(), column(label("Files", "heading"), self.files), spacing=20)
        self._fields = holder(column(body, form, self.replace, spacing=10))
        self.setLayout(layout := column(self._fields, self.problem, buttons, margin=16, spacing=10))
        layout.setStretch(0, 1)
        self.setWindowTitle("Export")
        self.resize(1080, 460)
        self.folder.setFocus()
        for key, box in self.products.items():
            box.setChecked(key not in missing and key not in _LARGE)
            box.toggled.connect(self._plan)
        self.folder.textChanged.connect(self._plan)
        self.region.currentIndexChanged.connect(self._plan)
        self.region.textActivated.connect(self._pick_region)
        self.replace.clicked.connect(self.go.setEnabled)
        browse.clicked.connect(self._browse)
        buttons.accepted.connect(self._write)
        self._plan()

    def _cube_choices(self) -> QLayout:
        """Two boxes for each component: to write it as a cube, and to take it from the data."""
        result, grid = self._result, QGridLayout()
        names: dict[Term, str] = dict(enumerate(fit.name for fit in result.components))
        names |= {"points": "Point sources"} if result.point_sources is not None else {}
        names |= {"background": "Background"} if result.background is not None else {}
        self.cubes, self.subtracted = ({term: QCheckBox() for term in names} for _ in range(2))
        for place, (term, name) in enumerate(names.items(), 1):
            grid.addWidget(label(shortened(name, 22), wrap=False), place, 0)
            for side, box, purpose in (
                (1, self.cubes[term], "Write as a cube"),
                (2, self.subtracted[term], "Subtract"),
            ):
                grid.addWidget(box, place, side, Qt.AlignmentFlag.AlignHCenter)
                box.setAccessibleName(f"{purpose}: {name}")
                box.toggled.connect(self._plan)
            self.subtracted[term].setEnabled(self._cube is not None)
        for side, title in enumerate(("Its own\ncube", "Take it from\nthe data"), 1):
            grid.addWidget(heading := label(title, "muted", wrap=False), 0, side)
            heading.setAlignment(Qt.AlignmentFlag.AlignHCenter)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setRowStretch(len(names) + 1, 1)
        self.regular = QCheckBox("Even channels, for spectral-cube")
        self.regular.setToolTip("It reads only evenly spaced channels, and energies only in joules")
        if SpectralGrid.of(result.spectral).spacing != "table" and result.spectral.kind != "energy":
            self.regular.hide()
        area = scrolled(grid)
        area.setMinimumWidth(grid.sizeHint().width() + 20)
        return column(label("Cubes of components", "heading"), area, self.regular)

    def _cubes(self) -> Cubes:
        own, less = (
            [term for term, box in boxes.items() if box.isChecked()] for boxes in (self.cubes, self.subtracted)
        )
        return Cubes(own, less, self.regular.isChecked())

    def reject(self) -> None:
        """While files are written, wait for the outcome: the export may end before it can be stopped."""
        if self._jobs.busy("export"):
            self._stop.set()
            self.problem.setText("Stopping…")
        else:
            super().reject()

    def _choices(self) -> tuple[Path, list[str], str | None]:
        products = [key for key, box in self.products.items() if box.isChecked()]
        if not products and not self._cubes().parts(self._result):
            raise InputError("Tick at least one product.")
        if not self.folder.text().strip():
            raise InputError("Name a folder.")
        return typed_path(self.folder.text()), products, self.region.currentData()

    def _plan(self) -> None:
        self.problem.clear()
        self.files.clear()
        try:
            folder, products, region = self._choices()
            paths = planned_files(
                self._result, folder, products=products, region=region, cube=self._cube, cubes=self._cubes()
            )
            existing = [path for path in paths if path.exists()]
        except (InputError, OSError) as error:
            paths, existing = [], []
            self.problem.setText(explain(error))
        self.files.addItems([f"{path.relative_to(folder)}{'  (exists)' * (path in existing)}" for path in paths])
        self.replace.setText(f"Replace the files that exist ({len(existing)})")
        self.replace.setChecked(False)
        self.replace.setVisible(bool(existing))
        self.go.setEnabled(bool(paths) and not existing)

    def _browse(self) -> None:
        start = typed_path(self.folder.text()).parent
        ask_for_folder(self, "Export to", start, lambda folder: self.folder.setText(str(folder)))

    def _pick_region(self, text: str) -> None:
        def add(paths: list[Path]) -> None:
            self.region.insertItem(1, shortened(paths[0].name), str(paths[0]))
            self.region.setCurrentIndex(1)

        if text == _PICK:
            self.region.setCurrentIndex(0)
            ask_to_open(
                self, "Spectra of a region", typed_path(self.folder.text()).parent, "Regions (*.reg *.crtf *.fits)", add
            )

    def _write(self) -> None:
        folder, products, region = self._choices()
        result, cube, overwrite = self._result, self._cube, self.replace.isChecked()
        cubes = self._cubes()

        def done(files: list[Path]) -> None:
            self.accept()
            self.exported.emit(folder, files)

        def work(job: Job) -> list[Path]:
            def progress(fraction: float) -> None:
                if stop.is_set():
                    raise InputError("The export was cancelled, and no file was written.")
                job.progress(fraction)

            return export(
                result,
                folder,
                products=products,
                region=region,
                cube=cube,
                overwrite=overwrite,
                progress=progress,
                cubes=cubes.components,
                subtract=cubes.subtract,
                regular=cubes.regular,
            )

        stop = self._stop = Event()
        self.problem.clear()
        self._fields.setEnabled(False)
        self.go.setEnabled(False)
        self._jobs.start("Exporting", work, done=done, failed=self._failed, key="export")

    def _failed(self, error: Exception) -> None:
        self._fields.setEnabled(True)
        self._plan()
        self.problem.setText(explain(error))
