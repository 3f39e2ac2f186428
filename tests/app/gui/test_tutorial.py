"""The tutorial's three jobs. Their numbers are checked against sums and fits made directly on the files."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from PyQt6.QtCore import QPointF, Qt
from scipy.optimize import curve_fit

from unweave.app.cli.main import run
from unweave.app.gui.dialogs.figure import FigureDialog

TUTORIAL = Path(__file__).parents[3] / "docs" / "tutorial.md"
LIGHT_SPEED = 299_792.458


def job(title):
    """Write a job's region file into the working folder, and return its commands."""
    [text] = [part for part in TUTORIAL.read_text("utf-8").split("\n## ") if part.startswith(title)]
    for name, regions in re.findall(r"^```text (\S+)\n(.*?)^```", text, re.M | re.S):
        Path(name).write_text(regions, "utf-8")
    return [shlex.split(line) for line in re.findall(r"^\$ unweave (.*)", text.replace("\\\n", ""), re.M)]


def carry_out(commands):
    for words in commands:
        assert run(words) == 0, words


def within(x, y, radius, shape):
    rows, columns = np.indices(shape)
    return np.hypot(columns - x, rows - y) <= radius


def test_the_x_ray_job_in_the_window_and_by_command(user, qtbot):
    commands, bench, page = job("X-rays"), user.bench, user.bench.measure

    def type_into(field, text):
        field.setFocus()
        field.selectAll()
        qtbot.keyClicks(field, text)
        qtbot.keyClick(field, Qt.Key.Key_Return)
        user.wait()

    def choose(entry):
        [action] = [one for one in page.map.button.entries.actions() if one.text() == entry]
        action.trigger()

    user.click("Open the example", user.window.welcome)
    user.wait()
    bench.setup.count.setValue(2)
    user.pick(bench.setup.add_model, "Absorbed power law")
    user.click("Separate", bench.setup)
    user.wait()
    for card, name in zip(bench.components.gallery.cards, ("Nebula", "Knots"), strict=True):
        type_into(card.name_edit, name)

    user.do("tab_measure")
    choose("Draw a circle")
    page.map.layer.press(QPointF(58, 62))
    page.map.layer.drag(QPointF(66.1, 62))
    page.map.layer.release(QPointF(66.1, 62))
    user.wait()
    cube, result, drawn = user.session.cube, user.session.result, page.measured.table
    jet = within(58, 62, 8.1, cube.shape[1:])
    net = np.asarray(cube.data)[:, jet].sum(axis=1) - jet.sum() * result.background
    assert drawn["flux"].sum() == pytest.approx(net.sum(), rel=0.02)
    choose("Delete all")
    page.map.button.load(Path("msh.reg"))
    user.select(page.table.component, "Only Nebula")
    type_into(page.table.band, "2:8keV")
    table = page.measured.table
    assert list(table["region"]) == ["jet", *(f"nebula ring {k}" for k in (1, 2, 3, 4))]
    assert list(table["photon_index"][[1, 4]]) == pytest.approx([1.7, 2.0], abs=0.1)
    user.click("Save table…", page)
    user.choose_file(Path.cwd() / "window.tex")

    user.do("figure")
    dialog = user.dialog(FigureDialog)
    user.select(dialog.form.kind, "Maps")
    user.wait()
    assert "Outlines mark the regions" in dialog.caption.text()
    assert dialog.picture.geometry().bottom() < dialog.caption.geometry().top()
    user.click("Save…", dialog)
    user.choose_file(Path.cwd() / "window.pdf")
    assert Path("window.pdf").read_bytes().startswith(b"%PDF")

    carry_out(commands)
    assert Path("msh.tex").read_text("utf-8") == Path("window.tex").read_text("utf-8")


def test_the_ifu_job(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path(name := "muse_a478_halpha.fits").write_bytes((data / "ifu" / name).read_bytes())
    carry_out(job("An IFU cube"))
    cube, header = fits.getdata(name, "DATA", header=True)
    waves = header["CRVAL3"] + (np.arange(len(cube)) + 1 - header["CRPIX3"]) * header["CD3_3"]
    band = (waves > 7030) & (waves < 7230)

    def lines(wave, flux, velocity, sigma, ratio, level, slope):
        centres = np.array([6562.8, 6583.45, 6548.05]) * 1.0859 * (1 + velocity / LIGHT_SPEED)
        widths, shares = centres * sigma / LIGHT_SPEED, np.array([1, ratio, ratio / 3]) / (1 + 4 * ratio / 3)
        shapes = np.exp(-0.5 * ((wave[:, None] - centres) / widths) ** 2) / (np.sqrt(2 * np.pi) * widths)
        return flux * shapes @ shares + level + slope * (wave - 7130)

    for row, place in zip(Table.read("a478.ecsv"), ((25, 14), (12, 29)), strict=True):
        spectrum = cube[band][:, within(*place, 4.1, cube.shape[1:])].sum(axis=1, dtype=float)
        flux, velocity, sigma, ratio = curve_fit(lines, waves[band], spectrum, [3e5, -20, 120, 1, 3e3, 0])[0][:4]
        assert [row["flux"], row["sigma"], row["ratio"]] == pytest.approx([flux, sigma, ratio], rel=0.06)
        assert row["velocity"] == pytest.approx(velocity, abs=4)


@pytest.mark.filterwarnings("ignore:Invalid 'BLANK' keyword")
def test_the_radio_job(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path(name := "WEIN069_hi.fits").write_bytes((data / "radio" / name).read_bytes())
    carry_out(job("A radio cube"))
    cube, header = fits.getdata(name, header=True)
    frequencies = header["CRVAL3"] + (np.arange(len(cube)) + 1 - header["CRPIX3"]) * header["CDELT3"]
    velocities = LIGHT_SPEED * (1 - frequencies / header["RESTFREQ"]) - 2800
    line = np.abs(velocities) < 185
    for row, circle in zip(Table.read("wein.ecsv"), ((30, 36, 26), (107, 33, 12)), strict=True):
        spectrum = cube[:, within(*circle, cube.shape[1:])].sum(axis=1, dtype=float)
        net = (spectrum - spectrum[~line].mean())[line]
        assert row["integrated_flux"] == pytest.approx(net.sum() * (velocities[1] - velocities[0]), rel=0.12)
        assert row["velocity"] == pytest.approx(net @ velocities[line] / net.sum(), abs=10)
