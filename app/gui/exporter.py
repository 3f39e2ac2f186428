"""Getting the result on show out of the window: as files, as a figure, or as text that repeats it."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from astropy.io import fits
from PyQt6.QtWidgets import QFileDialog

from unweave.app.gui.banner import copy_text
from unweave.app.gui.dialogs.export import ExportDialog
from unweave.app.gui.dialogs.figure import FigureDialog
from unweave.app.gui.dialogs.figure_form import FigureView
from unweave.app.gui.main_window import MainWindow
from unweave.app.gui.session import Session
from unweave.app.gui.widgets import ask_to_save, present
from unweave.app.gui.wording import file_stem
from unweave.core.products.export import leftover_caveats
from unweave.core.products.kinematics import save_hdus
from unweave.core.products.locate import refuse_inputs
from unweave.core.products.measure_files import SUFFIXES, save_table
from unweave.core.products.recipe_file import save_recipe
from unweave.core.products.result_file import save_result
from unweave.core.products.scripts import Script
from unweave.core.products.text import file_stem as safe_stem
from unweave.core.separation.result import Result


class Exporter:
    def __init__(self, session: Session, window: MainWindow) -> None:
        self._session, self._window, self._jobs = session, window, window.jobs

    def ask_export(self) -> None:
        session = self._session
        dialog = ExportDialog(
            self._window, self._jobs, self._result, session.cube, session.plan.regions, self._suggestion("")
        )
        dialog.exported.connect(partial(self._exported, self._result))
        present(dialog)

    def ask_figure(self, view_of: Callable[[Result], FigureView]) -> None:
        result, regions = self._result, self._session.plan.regions
        dialog = FigureDialog(self._window, self._jobs, result, self._suggestion(""), view_of(result), regions)
        dialog.saved.connect(partial(self._wrote, "the figure"))
        present(dialog)

    def ask_result(self) -> None:
        ask_to_save(self._window, "Save the result", self._suggestion(".fits"), "FITS", self.save_result)

    def save_result(self, path: Path, *, overwrite: bool = True) -> None:
        result = self._result

        def work(_: object) -> None:
            refuse_inputs([path], result.recipe)
            save_result(result, path, overwrite=overwrite)

        self._jobs.start("Saving the result", work, done=lambda _: self._wrote("the result", path))

    def ask_measurement(self, what: str, found: Any) -> None:
        """Save a table or FITS HDUs from the Measure page. `what` ends the name that is suggested."""
        is_table = not isinstance(found, fits.HDUList)
        suggestion, recipe = self._suggestion(f"_{what}{'.ecsv' if is_table else '.fits'}"), self._result.recipe

        def work(path: Path, _: object) -> None:
            refuse_inputs([path], recipe)
            (save_table if is_table else save_hdus)(found, path, overwrite=True)

        def chosen(path: Path) -> None:
            named = "the table" if is_table else "the image"
            self._jobs.start("Saving", partial(work, path), done=lambda _: self._wrote(named, path))

        kinds = SUFFIXES if is_table else {".fits": "FITS"}
        dialog = QFileDialog(self._window, "Save", str(suggestion.parent))
        dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
        filters = {f"{name} (*{suffix})": suffix for suffix, name in kinds.items()}
        dialog.setNameFilters(filters)
        dialog.setDefaultSuffix(suggestion.suffix)
        dialog.filterSelected.connect(lambda kind: dialog.setDefaultSuffix(filters[kind]))
        dialog.selectFile(suggestion.name)
        dialog.accepted.connect(lambda: chosen(Path(dialog.selectedFiles()[0])))
        present(dialog)

    def copy(self, write: Callable[[Result, Path], Script]) -> None:
        """Put a script on the clipboard, first saving the recipe if the script reads one."""
        result, suggestion = self._result, self._suggestion(".json")
        script = write(result, suggestion)
        if not script.needs_recipe:
            self._copied(script.text)
            return

        def work(path: Path, _: object) -> str:
            refuse_inputs([path], result.recipe)
            save_recipe(result.recipe, path, models=result.models, overwrite=True)
            return write(result, path).text

        def chosen(path: Path) -> None:
            self._jobs.start("Saving the recipe", partial(work, path), done=self._copied)

        ask_to_save(self._window, "Repeating this run needs its recipe: save it", suggestion, "Recipe", chosen)

    @property
    def _result(self) -> Result:
        result = self._session.result
        assert result is not None
        return result

    def _suggestion(self, suffix: str) -> Path:
        plan = self._session.plan
        run = safe_stem(plan.titles.get(plan.run or 0, "")) or f"run{plan.run}"
        return self._window.preferences.folder / f"{file_stem(self._session)}_{run}{suffix}"

    def _copied(self, text: str) -> None:
        copy_text(text)
        self._session.told.emit(f"Copied: {text}" if "\n" not in text.strip() else "Copied the script.")

    def _exported(self, result: Result, folder: Path, files: list[Path]) -> None:
        self._window.preferences.update(folder=str(folder.parent))
        news = f"Exported {len(files)} file{'s' * (len(files) != 1)} to {folder}."
        self._session.told.emit(" ".join([news, *leftover_caveats(result, folder)]))

    def _wrote(self, what: str, path: Path) -> None:
        self._window.preferences.update(folder=str(path.parent))
        self._session.told.emit(f"Saved {what} as {path}.")
