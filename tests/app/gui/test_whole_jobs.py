"""Whole jobs, from a file to exported products."""

import numpy as np
import pytest
from astropy.io import fits
from PyQt6.QtWidgets import QApplication

from support.window import write_galaxy
from unweave.app.gui.dialogs.export import ExportDialog
from unweave.app.gui.dialogs.figure import FigureDialog
from unweave.app.gui.dialogs.preparation import PreparationDialog
from unweave.core import load_result, rerun
from unweave.core.products.text import plus_minus

PULSAR = (228.482, -59.135)


def export_to(user, folder):
    user.do("export")
    dialog = user.dialog(ExportDialog)
    dialog.folder.setText(str(folder))
    listed = {dialog.files.item(row).text() for row in range(dialog.files.count())}
    user.click("Export", dialog)
    user.wait()
    assert {path.name for path in folder.iterdir()} == listed


def parameter(component, name):
    return next(p.value for p in component.parameters if p.name == name)


def test_msh1552_from_the_event_list_to_pha_files_and_a_figure(user, tmp_path):
    user.click("Open the example", user.window.welcome)
    user.wait()
    assert "ARF" in user.bench.notes.text()
    user.bench.setup.count.setValue(2)
    user.pick(user.bench.setup.add_model, "Absorbed power law")
    user.click("Separate", user.bench.setup)
    user.wait()
    gallery = user.bench.components.gallery
    gallery.renamed.emit(0, "nebula")
    result = user.session.result
    assert [c.model is not None for c in result.components] == [True, False]
    index = result.components[0].parameters[0]
    assert 1.6 < index.value < 2.3
    assert f"Γ = {plus_minus(index.value, index.error)} (mean)" in " ".join(gallery.cards[0].details.text().split())
    pulsar = result.points[0]
    assert np.hypot((pulsar["ra"] - PULSAR[0]) * np.cos(np.radians(PULSAR[1])), pulsar["dec"] - PULSAR[1]) < 10 / 3600
    gallery.flush()
    assert "RA 15:13:55" in gallery.points_card.place.text()
    shown = gallery.cards[0].pane.view.image
    y, x = np.indices(shown.shape)
    radius = np.hypot(x - pulsar["x"], y - pulsar["y"])
    assert np.nanmean(shown[radius < 6]) + 0.2 < np.nanmean(shown[(radius > 25) & (radius < 40)])

    export_to(user, folder := tmp_path / "out")
    written = fits.getdata(folder / "map_0_nebula.fits")
    np.testing.assert_allclose(written, result.maps[0], rtol=1e-6)
    assert 100_000 < np.nansum(written) < 160_000
    assert fits.getdata(folder / "spectrum_0_nebula.pha", "SPECTRUM").size == len(result.spectral)

    user.do("figure")
    dialog = user.dialog(FigureDialog)
    assert not dialog.picture.pixmap().isNull()
    user.click("Save…", dialog)
    user.choose_file(tmp_path / "figure")
    assert (tmp_path / "figure.pdf").read_bytes().startswith(b"%PDF")

    user.do("save_result")
    user.choose_file(tmp_path / "result.fits")
    again = rerun(tmp_path / "result.fits")
    np.testing.assert_allclose(again.maps, result.maps, atol=1e-4)
    assert [(c.name, c.model) for c in again.components] == [(c.name, c.model) for c in result.components]


def test_an_assignment_stays_on_the_chosen_component_even_if_another_fits_better(user):
    user.do("example")
    user.bench.setup.count.setValue(3)
    user.bench.setup.quick.click()
    user.do("separate")
    blind = user.session.result
    knots = int((blind.spectra @ blind.spectral.centers.value).argmin())
    user.assign(knots, "Absorbed power law")
    user.do("continue")
    components = user.session.result.components
    assert [c.model is not None for c in components] == [index == knots for index in range(3)]
    assert components[knots].warnings[0] in user.bench.notes.text()


def separate_with_a_line_model(user):
    user.bench.setup.count.setValue(2)
    user.pick(user.bench.setup.add_model, "Hα")
    user.do("separate")
    return user.session.result.components[0]


def test_an_ifu_cube_with_a_line_model(user, tmp_path):
    knots = write_galaxy(tmp_path / "galaxy.fits", redshift=0.086)
    user.open(tmp_path / "galaxy.fits")
    assert parameter(separate_with_a_line_model(user), "redshift") == pytest.approx(0.086, abs=2e-4)
    export_to(user, tmp_path / "out")
    written = fits.getdata(next((tmp_path / "out").glob("map_0_*")))
    np.testing.assert_allclose(written, knots, atol=0.05 * knots.max())


def test_the_muse_cube_with_a_line_model(user, data):
    user.open(data / "ifu/muse_a478_halpha.fits")
    user.do("prepare")
    dialog = user.dialog(PreparationDialog)
    dialog.form.entries["band"].line.setText("7000:7250")
    user.click("Use this cube", dialog)
    user.until(lambda: len(user.session.cube.spectral) < 210)
    user.wait()
    assert parameter(separate_with_a_line_model(user), "redshift") == pytest.approx(0.086, abs=0.001)


@pytest.mark.parametrize("real", [False, True], ids=["simulated", "Spitzer"])
def test_a_blind_run_at_the_suggested_count_and_its_python(user, galaxy, request, tmp_path, real):
    user.open(request.getfixturevalue("data") / "ifu/spitzer_ngc7023.fits" if real else galaxy)
    assert real or user.bench.setup.count.value() == 2
    user.do("separate")
    result = user.session.result
    assert len(result.components) == min(user.session.scree.suggested, 6)
    for page in ("rgb", "residuals", "cube"):
        user.do(f"tab_{page}")
    assert user.bench.residuals.view.map_view.image.shape == result.maps.shape[1:]
    export_to(user, tmp_path / "out")
    assert not list((tmp_path / "out").glob("*.pha"))
    user.do("copy_python")
    exec(QApplication.clipboard().text(), names := {})
    np.testing.assert_array_equal(names["result"].maps, result.maps)


def test_a_copied_command_saves_the_recipe_that_it_needs(separated, tmp_path):
    separated.assign(0, "Fixed")
    separated.do("continue")
    separated.do("copy_command")
    separated.choose_file(tmp_path / "recipe.json")
    assert QApplication.clipboard().text().startswith(f"unweave rerun {tmp_path / 'recipe.json'} -o ")
    np.testing.assert_array_equal(rerun(tmp_path / "recipe.json").maps, separated.session.result.maps)


def test_a_result_file_opens_with_its_data_and_can_be_continued(separated, new_user, tmp_path):
    separated.do("save_result")
    separated.choose_file(tmp_path / "result.fits")
    other = new_user()
    other.open(tmp_path / "result.fits")
    assert other.bench.workspace.page == "components"
    assert not other.window.isWindowModified()
    other.assign(1, "Fixed")
    other.do("continue")
    np.testing.assert_allclose(
        other.session.result.spectra[1], load_result(tmp_path / "result.fits").spectra[1], atol=1e-7
    )
