"""Totals of cubes of surface brightness, against the flux that was put in."""

import csv
import json
import re
from dataclasses import replace
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from matplotlib.figure import Figure

from support.products import made_up
from unweave.core import load_result, save_result
from unweave.core.products.batch_summary import component_rows
from unweave.core.products.figure_spectra import draw_spectra
from unweave.core.products.totals import totals_of

# A point source of 3 Jy km/s, seen with a beam of 1.2″ × 0.8″ on pixels of 0.2″, in channels of 2 km/s.
FLUX, BEAM = 3.0, {"BMAJ": 1.2 / 3600, "BMIN": 0.8 / 3600, "BPA": 0.0}
Y, X = np.mgrid[-16:16, -16:16] * 0.2
SEEN = 0.5 ** ((Y / 0.6) ** 2 + (X / 0.4) ** 2)
PER_ARCSEC2 = SEEN / SEEN.sum() / 0.2**2
LINE = np.exp(-0.5 * ((np.arange(16) - 8) / 2) ** 2)
LINE *= FLUX / LINE.sum() / 2


def write(unit, image, cards, *more):
    header = fits.Header({"BUNIT": unit, "CTYPE3": "VRAD", "CUNIT3": "km/s", "CDELT3": 2.0, "CRVAL3": 0.0} | cards)
    header.update(CTYPE1="RA---SIN", CTYPE2="DEC--SIN", CDELT1=-0.2 / 3600, CDELT2=0.2 / 3600, CRVAL1=30.0, CRVAL2=60.0)
    header.update(CRPIX1=16.0, CRPIX2=16.0, CRPIX3=1.0)
    data = LINE[:, None, None] * image
    data += 1e-4 * data.max() * np.random.default_rng(0).standard_normal(data.shape)
    fits.HDUList([fits.PrimaryHDU(data, header), *more]).writeto("cube.fits")


@pytest.mark.parametrize("pixel", ["", "--pixel 0.4"])
@pytest.mark.parametrize(
    ("unit", "image", "total"),
    [
        ("JY/BEAM", SEEN, "Jy km/s"),
        ("MJy/sr", PER_ARCSEC2 * 206264.8**2 / 1e6, "Jy km/s"),
        ("mJy/arcsec2", PER_ARCSEC2, "mJy km/s"),
        ("K", PER_ARCSEC2, "K arcsec2 km/s"),
    ],
)
def test_the_flux_is_the_sources_whatever_the_unit_and_the_pixels(unweave, unit, image, total, pixel):
    write(unit, image, BEAM)
    unweave(f"separate cube.fits -n 1 {pixel} -o r.fits")
    facts = json.loads(unweave("info r.fits --json").out)
    assert u.Unit(facts["integrated_flux_unit"]) == u.Unit(total)
    assert facts["components"][0]["integrated_flux"] == pytest.approx(FLUX, rel=0.01)


def test_tables_give_the_flux_beside_the_sum(unweave):
    write("Jy/beam", SEEN, BEAM)
    unweave("separate cube.fits -n 1 -o plain.fits")
    result = load_result("plain.fits")
    result = replace(result, components=(result.components[0].changed(flux_error=0.1 * FLUX * SEEN.sum()),))
    save_result(result, "r.fits")
    expected = pytest.approx([FLUX, 0.1 * FLUX], rel=0.01)
    shown = unweave("info r.fits").out
    assert "Flux (Jy km/s)" in shown
    assert "3.00 ± 0.30" in shown
    (row,) = component_rows(result)
    assert [row["integrated_flux"], row["integrated_flux_error"]] == expected
    assert row["flux"] == pytest.approx(FLUX * SEEN.sum(), rel=0.01)
    unweave("export r.fits -o out")
    (row,) = csv.DictReader(Path("out/components.csv").read_text("utf-8").splitlines())
    assert [float(row[f"integrated {name} [Jy km s-1]"]) for name in ("flux", "flux error")] == expected
    assert float(row["flux [Jy km beam-1 s-1]"]) == pytest.approx(FLUX * SEEN.sum(), rel=0.01)
    factor = re.search(r"Multiply them by (\S+)", Path("out/spectra.txt").read_text("utf-8"))[1]
    np.testing.assert_allclose(Table.read("out/spectra.ecsv")["0 Component 0"] * float(factor), LINE, atol=0.005)
    draw_spectra(axes := Figure().add_subplot(), result, [0])
    assert [np.nanmax(line.get_ydata()) for line in axes.lines] == pytest.approx([LINE.max()] * 2, rel=0.01)
    assert fits.getdata("r.fits", "COMPONENTS")["FLUX"][0] == pytest.approx(FLUX * SEEN.sum(), rel=0.01)


@pytest.mark.parametrize("beams", [0, 16])
def test_without_one_beam_a_total_is_called_a_sum(unweave, beams):
    sizes = {"BMAJ": np.linspace(1, 1.4, beams), "BMIN": np.full(beams, 0.8), "BPA": np.zeros(beams)}
    write("Jy/beam", SEEN, {}, *[fits.BinTableHDU(Table(sizes), name="BEAMS")] * bool(beams))
    assert "Sum over pixels (Jy/beam km/s)" in unweave("separate cube.fits -n 1 -o r.fits").out
    assert "integrated_flux" not in component_rows(load_result("r.fits"))[0]


def test_values_without_a_unit_are_a_flux_only_if_they_are_counts():
    counts = replace(made_up()[0], unit="")
    assert totals_of(counts).integrated
    assert not totals_of(replace(counts, noise="gaussian")).integrated


def test_a_pixels_solid_angle_is_the_one_on_the_sky():
    def at_latitude_60(step):
        cards = {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CDELT1": -step, "CDELT2": step, "CRPIX2": 9.5 - 60 / step}
        return totals_of(replace(made_up()[0], unit="K", wcs=WCS(cards)))

    assert at_latitude_60(0.01).factor == pytest.approx(36**2 / 2, rel=1e-3)
    assert not at_latitude_60(1.0).integrated


def test_a_band_has_the_beam_of_its_own_channels(unweave):
    major = np.where(np.arange(16) < 7, 1.2, 2.0)
    sizes = Table({"BMAJ": major, "BMIN": np.full(16, 0.8), "BPA": np.zeros(16)})
    write("Jy/beam", SEEN, {}, fits.BinTableHDU(sizes, name="BEAMS"))
    unweave("separate cube.fits -n 1 --band=-1:13km/s -o r.fits")
    (row,) = component_rows(load_result("r.fits"))
    assert row["integrated_flux"] == pytest.approx(2 * LINE[:7].sum(), rel=0.01)
