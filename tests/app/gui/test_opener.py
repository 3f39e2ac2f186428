import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from PyQt6.QtCore import QMimeData, QPointF, Qt, QUrl
from PyQt6.QtGui import QDropEvent

from support.telescopes import SHAPE, X, write_counts, write_planes
from support.views import make_axis, make_cube
from unweave.app.gui.dialogs.preparation import PreparationDialog
from unweave.app.gui.dialogs.preparation_form import FIELDS
from unweave.app.gui.dialogs.question import QuestionDialog
from unweave.app.gui.panels.setup import cube_facts
from unweave.app.gui.views.images.canvas import Canvas
from unweave.app.gui.views.images.image_view import ImageView
from unweave.core import InputError, load
from unweave.core.data.preparation import Preparation, Source
from unweave.core.data.regions import region_mask


def drop(user, *paths):
    data = QMimeData()
    data.setUrls([QUrl.fromLocalFile(str(path)) for path in paths])
    buttons = Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier
    user.window.dropEvent(QDropEvent(QPointF(9, 9), Qt.DropAction.CopyAction, data, *buttons))
    user.wait()


def test_a_bad_file_gives_the_engines_message_and_loses_nothing(separated, galaxy, tmp_path):
    session, cube, run = separated.session, separated.session.cube, separated.session.run
    contents = {"missing": None, "empty": b"", "truncated": galaxy.read_bytes()[:20_000], "text": b"<b>no</b> " * 500}
    for name, content in contents.items():
        path = tmp_path / f"{name}.fits"
        if content is not None:
            path.write_bytes(content)
        with pytest.raises(InputError) as engine:
            load(path)
        drop(separated, path)
        assert separated.error() == str(engine.value)
        assert (session.cube, session.run) == (cube, run)
    assert separated.window.preferences.recent == [galaxy]


def test_an_empty_band_is_refused_in_the_dialog_and_loses_nothing(separated):
    cube = separated.session.cube
    separated.do("prepare")
    dialog = separated.dialog(PreparationDialog)
    separated.qtbot.keyClicks(dialog.focusWidget(), "100:200")
    separated.click("Use this cube", dialog)
    separated.until(dialog.problem.text)
    assert "band" in dialog.problem.text()
    assert dialog.isVisible()
    dialog.reject()
    assert separated.session.cube is cube


def test_more_components_than_channels_is_one_message(user, tmp_path):
    np.save(tmp_path / "few.npy", np.random.default_rng(0).random((4, 20, 20)))
    user.open(tmp_path / "few.npy")
    user.bench.setup.count.setValue(5)
    user.do("separate")
    assert "5 components cannot be separated from 4 channels" in user.error()
    assert user.can("separate")


def test_the_preview_is_the_cube_that_is_used_and_earlier_runs_keep_their_own(separated):
    session = separated.session
    separated.do("prepare")
    dialog = separated.dialog(PreparationDialog)
    assert "100 channels × 40 × 36 pixels" in dialog.facts.text()
    dialog.form.entries["pixel"].line.setText("2")
    dialog.form.entries["channel_width"].line.setText("5")
    separated.until(lambda: dialog.preview)
    assert "50 channels × 20 × 18 pixels" in dialog.facts.text()
    assert session.cube.shape == (100, 36, 40)
    separated.click("Use this cube", dialog)
    separated.wait()
    assert (session.cube.shape, session.run) == ((50, 18, 20), None)
    separated.do("separate")
    separated.do("tab_compare")
    assert [row.maps[0].image.shape for row in separated.bench.compare.rows] == [(36, 40)] * 2
    assert set(separated.bench.compare.comparison.settings) == {"channel_width", "pixel"}
    separated.bench.history.setCurrentRow(1)
    separated.wait()
    assert (session.cube.shape, session.run.number) == ((100, 36, 40), 1)


def test_the_dialog_offers_every_choice_of_a_preparation():
    assert {*FIELDS, "common_beam"} == set(Preparation.model_fields)


def test_the_dialog_overrules_what_a_file_declares(separated):
    separated.do("prepare")
    dialog = separated.dialog(PreparationDialog)
    for name, text in {"medium": "air", "unit": "Jy/beam", "beam": "3.6", "exposure": "2ks"}.items():
        dialog.form.entries[name].line.setText(text)
    separated.until(lambda: dialog.preview)
    separated.click("Use this cube", dialog)
    separated.wait()
    cube = separated.session.cube
    assert (cube.spectral.kind, cube.unit, cube.observation.exposure) == ("air wavelength", "Jy/beam", 2000)
    assert cube.observation.beam == (0.001, 0.001, 0)


def test_an_ambiguous_file_is_asked_about(user, tmp_path):
    rng = np.random.default_rng(0)
    np.savez(tmp_path / "two.npz", first=rng.random((5, 20, 20)), second=(second := rng.random((6, 20, 20))))
    user.open(tmp_path / "two.npz")
    dialog = user.dialog(QuestionDialog)
    dialog.answer.setCurrentText("second")
    dialog.accept()
    user.wait()
    np.testing.assert_allclose(user.session.cube.data, second, rtol=1e-6)


def test_a_drawn_region_crops_and_excludes_and_can_be_undone(user, galaxy):
    user.open(galaxy)
    viewer, session = user.bench.cube.viewer, user.session

    def pixels_after(intent, region):
        viewer.region_intent.emit(intent, region)
        user.wait()
        return session.cube.footprint.sum()

    y, x = np.mgrid[:36, :40]
    radius = np.hypot(x - 19, y - 17)
    assert pixels_after("exclude", 'icrs\n-circle(63.35,10.46,2.5")\n') == (radius > 2.5).sum()
    assert pixels_after("crop", 'icrs\ncircle(63.35,10.46,9.5")\n') == ((radius > 2.5) & (radius < 9.5)).sum()
    assert pixels_after("crop", 'icrs\ncircle(63.35,10.46,5.5")\n') == ((radius > 2.5) & (radius < 5.5)).sum()
    for _ in range(3):
        user.do("undo")
    assert session.cube.footprint.all()
    assert not user.can("undo")

    pixels_after("background", 'icrs\ncircle(63.35,10.46,2.5")\n')
    expected = fits.getdata(galaxy)[:, radius < 2.5].mean(axis=1)
    np.testing.assert_allclose(session.cube.background, expected, rtol=1e-4)


def test_a_pixel_region_is_not_misplaced_on_a_cropped_array(user, tmp_path):
    np.save(tmp_path / "plain.npy", np.random.default_rng(0).random((5, 40, 40)))
    user.open(tmp_path / "plain.npy")
    for intent, region in (("crop", "image\nbox(25,25,20,20,0)\n"), ("exclude", "image\n-circle(5,5,3)\n")):
        user.bench.cube.viewer.region_intent.emit(intent, region)
        user.wait()
    assert "file's own pixels" in user.error()


def test_enter_uses_what_was_just_typed(user, galaxy, qtbot):
    user.open(galaxy)
    user.do("prepare")
    dialog = user.dialog(PreparationDialog)
    answers = []
    dialog.findChild(Canvas).enterEvent(None)  # The dialog has opened under the pointer.
    dialog.finished.connect(answers.append)
    qtbot.keyClicks(dialog.focusWidget(), "7100:7200")
    qtbot.keyClick(dialog.focusWidget(), Qt.Key.Key_Return)
    user.until(lambda: answers)
    assert answers == [PreparationDialog.DialogCode.Accepted]
    assert len(user.session.cube.spectral) < 45


def test_a_drawn_region_is_added_to_a_crtf_one(user, galaxy):
    crtf = "#CRTFv0\ncircle[[63.35deg,10.46deg],9arcsec] coord=ICRS\n"
    user.bench.opener.load(Source(files=(str(galaxy),), preparation=Preparation(region=crtf)))
    user.wait()
    before = user.session.cube
    user.bench.cube.viewer.region_intent.emit("exclude", 'icrs\n-circle(63.35,10.46,2.5")\n')
    user.wait()
    hole = region_mask('icrs; circle(63.35,10.46,2.5")', before.wcs, before.shape[1:])
    assert hole.any()
    np.testing.assert_array_equal(user.session.cube.footprint, before.footprint & ~hole)


def test_the_preview_of_densities_is_the_mean_of_the_valid_channels(user, galaxy):
    with fits.open(galaxy, "update") as file:
        file[0].data[:50, :, :10] = np.nan
    user.open(galaxy)
    user.do("prepare")
    np.testing.assert_allclose(
        user.dialog(PreparationDialog).preview.image, np.nanmean(fits.getdata(galaxy), axis=0), atol=1e-4
    )


def test_the_spectral_unit_stays_over_a_new_preparation(user, galaxy):
    user.open(galaxy)
    user.bench.cube.spectrum.bar.units.setCurrentText("nm")
    user.bench.cube.viewer.region_intent.emit("crop", 'icrs\ncircle(63.35,10.46,9.5")\n')
    user.wait()
    assert user.bench.cube.spectrum.plot.x_axis.title == "Air wavelength (nm)"


def test_a_narrow_radio_band_is_given_with_enough_digits():
    cube = make_cube(spectral=make_axis(1.4204e9 + 1e4 * np.arange(6), 1e4, u.Hz, "frequency"))
    assert "6 channels, 1.420395–1.420455 GHz" in cube_facts(cube)


def test_the_dialog_previews_the_exposure_the_psf_and_the_background(user, tmp_path):
    user.open(write_counts(tmp_path / "counts.fits"))
    user.do("prepare")
    dialog = user.dialog(PreparationDialog)
    assert not dialog.shown.isVisible()
    typed = {
        "exposure_map": write_planes(tmp_path / "exposure.fits", 1000 - 10 * X, "s"),
        "background_model": write_planes(tmp_path / "background.fits", np.full(SHAPE, 0.5)),
        "psf": "gauss:6",
    }
    for name, text in typed.items():
        dialog.form.entries[name].line.setText(str(text))
    user.until(lambda: dialog.preview)
    parts = dialog.preview.parts
    assert [dialog.shown.itemText(row) for row in range(4)] == ["Data", "Exposure", "PSF", "Background"]
    np.testing.assert_allclose(parts["Exposure"].image, 1000 - 10 * X)
    np.testing.assert_allclose(parts["PSF"].curves[0].values, 3, rtol=0.03)
    dialog.shown.setCurrentText("Background")
    assert dialog.findChild(ImageView).value_text(3, 3).startswith("4")
    user.click("Use this cube", dialog)
    user.wait()
    assert user.session.cube.instrument.psf.description == "gauss:6"
