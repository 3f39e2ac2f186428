import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from PyQt6.QtCore import QPointF

from unweave.app.gui.dialogs.export import ExportDialog
from unweave.core.products.measure import measure


def draw(user, kind, start, end):
    layer = user.bench.measure.map.layer
    layer.draw(kind)
    layer.press(QPointF(*start))
    layer.drag(QPointF(*end))
    layer.release(QPointF(*end))
    user.wait()


def test_the_table_follows_a_dragged_region_and_is_saved(separated, tmp_path):
    user, page, result = separated, separated.bench.measure, separated.session.result
    user.do("tab_measure")
    assert list(page.measured.table["region"]) == ["field"] * 2 and not page.profile.save.isEnabled()
    draw(user, "Circle", (12, 20), (16.5, 20))
    draw(user, "Circle", (5, 5), (8.5, 5))
    y, x = np.indices(result.maps.shape[1:])
    page.map.layer.press(QPointF(5, 6))
    for step in range(24):
        page.map.layer.drag(QPointF(5 + step, 10))
    user.wait()
    sums = result.maps[:, np.hypot(x - 28, y - 9) <= 3.5].sum(axis=1)
    assert list(page.measured.table["flux"][2:]) == pytest.approx(sums, rel=1e-5)
    assert page.table.grid.currentIndex().row() == 2
    assert page.profile.table["flux"].sum() == pytest.approx(sums.sum(), rel=1e-5) and len(page.profile.points) == 2
    page.map.layer.release(QPointF(28, 10))
    user.click("Save table…", page)
    user.choose_file(tmp_path / "knots")
    wanted = measure(result, user.session.plan.regions)
    np.testing.assert_allclose(Table.read(tmp_path / "knots.ecsv")["flux_error"], wanted["flux_error"])
    user.do("undo")
    assert list(page.measured.table["flux"][2:]) != pytest.approx(sums, rel=0.1)
    assert user.bench.cube.viewer.regions() == page.map.layer.text


def test_moments_cuts_and_cubes(separated, tmp_path):
    user, page, result = separated, separated.bench.measure, separated.session.result
    stars = int(np.argmin(result.spectra.max(axis=1)))
    user.do("tab_measure")
    page.tools.setCurrentWidget(page.moments)
    user.select(page.moments.bar.source, f"Data less {result.components[stars].name}")
    user.wait()
    assert page.moments.view.image[9, 28] == pytest.approx(900, rel=0.02)
    page.moments.bar.band.setText("red")
    page.moments.bar.band.editingFinished.emit()
    user.wait()
    assert "LO:HI" in page.moments.view.canvas.placeholder and not page.moments.save.isEnabled()
    page.tools.setCurrentWidget(page.cut)
    draw(user, "Box", (28, 9), (33, 9.5))
    user.click("Save…", page.cut)
    user.choose_file(tmp_path / "cut.fits")
    image = fits.getdata(tmp_path / "cut.fits")
    np.testing.assert_allclose(image[:, 5], user.session.cube.data[:, 9, 28], atol=1e-3)
    user.do("export")
    dialog = user.dialog(ExportDialog)
    for box in (dialog.subtracted[stars], *(box for box in dialog.products.values() if box.isChecked())):
        box.click()
    dialog.folder.setText(str(tmp_path / "out"))
    user.click("Export", dialog)
    user.wait()
    assert [path.name for path in (tmp_path / "out").iterdir()] == [f"data_less_{stars}.fits"]
