"""Point sources in exports, figures and the expected cube."""

import csv
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from regions import Regions

from support.products import made_up, simulate_xray, sky, stars, with_points
from unweave.core import InputError, expected, export, separate
from unweave.core.data.cube import Observation
from unweave.core.products.export import leftover_caveats
from unweave.core.products.figure import build_figure


@pytest.fixture(scope="module")
def result():
    return with_points(made_up()[0])


def test_the_table_the_regions_and_the_spectra_agree(result, tmp_path):
    export(result, tmp_path, products=["points"])
    table, spectra = Table.read(tmp_path / "points.ecsv"), Table.read(tmp_path / "point_spectra.ecsv")
    assert (list(table["x"]), list(table["flux"]), table["flux"].unit) == ([15.25, 4.0], [900, 300], u.count)
    np.testing.assert_allclose(sky().all_world2pix(table["ra"], table["dec"], 0), [table["x"], table["y"]], atol=1e-6)
    assert [spectra[f"point {index}"].sum() for index in table["index"]] == pytest.approx([900, 300])
    for circle, row in zip(Regions.read(tmp_path / "points.reg"), table, strict=True):
        assert circle.to_pixel(sky()).center.xy == pytest.approx((row["x"], row["y"]), abs=1e-4)
        assert circle.radius.to_value(u.arcsec) == pytest.approx(1.5 * 8)
    assert "points.reg" in leftover_caveats(replace(result, point_sources=None), tmp_path)[0]


def test_without_a_sky_the_regions_are_in_the_pixels_of_the_maps(result, tmp_path):
    export(replace(result, wcs=None), tmp_path, products=["points"])
    assert [circle.center.xy for circle in Regions.read(tmp_path / "points.reg")] == [(15.25, 9.5), (4.0, 12.75)]
    assert "ra" not in Table.read(tmp_path / "points.ecsv").colnames


def test_in_a_surface_brightness_the_fluxes_are_integrated_too(result, tmp_path):
    beam = 24 / 3600  # 3 pixels
    radio = replace(result, unit="Jy/beam", noise="gaussian", observation=Observation(beam=(beam, beam, 0.0)))
    export(radio, tmp_path, products=["points"])
    column = Table.read(tmp_path / "points.ecsv")["integrated_flux"]
    assert (column[0], column.unit) == (pytest.approx(900 / (1.1331 * 9), rel=1e-4), u.Jy)


def test_the_totals_add_up_to_the_fitted_cube_with_a_source_half_outside(result, tmp_path):
    result = replace(result, point_sources=replace(result.point_sources, x=np.array([23.5, 4.0])))
    export(result, tmp_path, products=["fitted", "spectra", "summary"])
    fitted = np.nansum(fits.getdata(tmp_path / "fitted_cube.fits"), axis=(1, 2), dtype=float)
    table = Table.read(tmp_path / "spectra.ecsv")
    parts = [name for name in table.colnames[3:] if not name.endswith(("error", "unconstrained"))]
    np.testing.assert_allclose(sum(table[name] for name in parts), fitted, rtol=1e-5)
    with (tmp_path / "components.csv").open(encoding="utf-8", newline="") as file:
        fluxes = {row["name"]: float(row["flux [count]"]) for row in csv.DictReader(file)}
    assert fluxes["point sources"] == pytest.approx(450 + 300, rel=0.005)
    assert sum(fluxes.values()) == pytest.approx(fitted.sum(), rel=1e-5)


def test_a_result_without_them_has_no_such_product(tmp_path):
    with pytest.raises(InputError, match="no point sources"):
        export(made_up()[0], tmp_path, products=["points"])


def test_figures_mark_them_and_draw_their_light(result):
    for layout in ("maps", "rgb"):
        axes = build_figure(result, layout, None, True, "asinh").axes[0]
        assert axes.lines[0].get_xydata().tolist() == [[15.25, 9.5], [4.0, 12.75]]
        assert axes.get_xlim() == (-0.5, 23.5)
    (axes,) = build_figure(result, "spectra", None, True, "asinh").axes
    (line,) = (line for line in axes.lines if line.get_label() == "Point sources (2)")
    assert line.get_ydata()[::3] @ result.spectral.widths.value == pytest.approx(1200, rel=0.005)


def test_the_expected_cube_is_the_sky_without_its_noise(tmp_path):
    spectra, maps = simulate_xray(tmp_path)
    clean = 0.2 * (np.einsum("nc,nyx->cyx", spectra, maps) + stars((30, 40, 48)))
    counts = np.random.default_rng(0).poisson(clean).astype(float)
    counts[:, :3, :3] = counts[4, 20, 20] = np.nan
    result = separate(counts, 2)
    found = expected(counts, result)
    assert found.dtype.isnative
    np.testing.assert_array_equal(np.isnan(found), np.isnan(counts).all(axis=0) | np.zeros_like(found, bool))
    assert np.nansum(found) == pytest.approx(clean.sum(), rel=0.02)
    assert found[:, 15:23, 37:45].sum() == pytest.approx(clean[:, 15:23, 37:45].sum(), rel=0.08)
    plain = np.tensordot(result.spectra.T, result.maps, 1) + stars(clean.shape) * 0.2
    assert np.nansum((found - clean) ** 2) < np.nansum((plain - clean) ** 2) < 0.3 * np.nansum((counts - clean) ** 2)
    with pytest.raises(InputError, match="not made from this cube"):
        expected(counts[1:], result)
    with pytest.raises(InputError, match="a cube and then its result"):
        expected(result, counts)
