"""The table of regions, against a dense Fisher matrix, simulations and closed forms."""

import csv
import subprocess
from dataclasses import replace
from itertools import pairwise

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table

from support.products import assert_same, assert_verified, made_up, require, sky, with_points
from support.scenes import continuum, line
from support.skies import cluster, disc, galaxy
from support.trials import CHANNELS, continuum_and_line, models
from unweave.core import InputError, family_model, fluxes, load_result, save_result, separate
from unweave.core.data.cube import Observation
from unweave.core.data.region_shapes import written
from unweave.core.data.region_syntax import terms_in
from unweave.core.products.measure import measure
from unweave.core.products.measure_files import printed, save_table
from unweave.core.separation.fit import uncertainty
from unweave.core.separation.parameter_map import LineMap

Y, X = np.mgrid[:48, :48]
EVERYTHING = "image; box(24,24,500,500,0)"


def tiles(side):
    middles = np.arange(0, 48, side) + (side + 1) / 2
    return "image\n" + "\n".join(f"box({x},{y},{side},{side},0)" for y in middles for x in middles)


def tiled(images, side):
    """Sums in the order of the rows of `tiles`."""
    return images.reshape(-1, 48 // side, side, 48 // side, side).sum(axis=(2, 4)).transpose(1, 2, 0).ravel()


def fitted(scene):
    return separate(scene.cube, scene.n, models=[family_model(text, scene.cube) for text in scene.models])


@pytest.fixture(scope="module")
def plasma():
    scene = cluster(0, side=48, points=False)
    scene.cube = replace(scene.cube, observation=Observation(exposure=5e4))
    return scene, fitted(scene)


def test_a_regions_errors_are_those_of_a_dense_fisher_matrix():
    truth, inside = continuum_and_line(0, "white", 300_000), (X < 20).ravel()

    def shapes(slope, centre):
        return np.array([continuum(slope, CHANNELS), line(centre, CHANNELS, 0.06)])

    slopes, maps = (shapes(*np.add(truth.parameters, 1e-6)) - truth.spectra) / 1e-6, truth.maps.reshape(2, -1)
    own = np.linalg.inv(truth.spectra @ truth.spectra.T)
    mixing = own @ truth.spectra @ slopes.T
    shared = np.linalg.inv((slopes @ slopes.T - slopes @ truth.spectra.T @ mixing) * (maps @ maps.T))
    following = mixing * maps[:, inside].sum(axis=1)
    noise = np.tensordot(truth.spectra.T, truth.maps, 1).mean()
    least = noise * np.sqrt(np.diag(own * inside.sum() + following @ shared @ following.T))
    table = measure(separate(truth.cube, 2, models=models()), "image; box(10.5,24.5,20,48,0)")
    assert list(table["flux_error"]) == pytest.approx(least, rel=0.05)
    assert list(table["flux"]) == pytest.approx(maps[:, inside].sum(axis=1), abs=3 * least.max())


def test_errors_follow_a_beams_correlation_at_every_size():
    pulls = {1: [], 3: [], 12: []}
    for seed in range(3):
        truth = continuum_and_line(seed, "correlated")
        result = separate(truth.cube, 2, models=models())
        for side, found in pulls.items():
            text = "\n".join(tiles(side).splitlines()[:130])
            table = measure(result, text)
            found += list((table["flux"] - tiled(truth.maps, side)[: len(table)]) / table["flux_error"])
    assert [np.std(found) for found in pulls.values()] == pytest.approx([1, 1, 1], abs=0.2)


def test_mapped_parameters_cover_the_truth_in_regions():
    pulls = []
    for seed in range(4):
        scene = disc(seed, side=48)
        table, flux = measure(fitted(scene), tiles(6)), tiled(scene.maps, 6)
        bright = flux > 0.1 * flux.max()
        for name in ("centre", "width"):
            true = tiled(scene.maps * scene.parameters[0, name], 6) / flux
            pulls += list(((table[name] - true) / table[f"{name}_error"])[bright])
        faint = np.array(["faint:centre" in flags for flags in table["flags"]])
        assert faint.any() and not faint[bright].any() and list(faint) == list(np.isnan(table["centre"]))
        beam = np.pi / np.log(16) * scene.blur**2
        np.testing.assert_allclose(table["integrated_flux"].quantity.to_value("Jy km/s"), table["flux"] / beam)
    assert 0.55 < np.mean(np.abs(pulls) < 1) < 0.85


def test_the_whole_field_is_the_result_and_reopens(plasma, tmp_path):
    _, result = plasma
    save_result(result, tmp_path / "r.fits")
    reopened = load_result(tmp_path / "r.fits")
    assert_same(reopened.error_model, result.error_model)
    (row,), (fit,), (physical,) = measure(reopened, EVERYTHING), result.components, fluxes(result)
    assert (row["flux"], row["flux_error"]) == pytest.approx((np.nansum(result.maps), fit.flux_error), rel=1e-3)
    for one in fit.parameters:
        assert (row[one.name], row[f"{one.name}_error"]) == pytest.approx((one.value, one.error), rel=1e-3)
    assert row["energy_flux"] == pytest.approx(physical["energy_flux"], rel=1e-6, abs=0)
    assert row["energy_flux_error"] == pytest.approx(physical["energy_flux_error"], rel=0.3, abs=0)
    assert measure(result, tiles(24))["photon_flux"].sum() == pytest.approx(row["photon_flux"], rel=0.01)
    assert_verified(tmp_path / "r.fits")


def test_cells_of_several_pixels_give_nearly_the_same_errors(plasma, monkeypatch):
    scene, result = plasma
    monkeypatch.setattr(uncertainty, "_CELLS", 12)
    coarse, regions = fitted(scene), "image; circle(25,24,4); circle(12,30,9); annulus(24,24,10,20)"
    assert coarse.error_model.side > 1 == result.error_model.side
    for name in ("flux_error", "kt_error", "abundance_error"):
        assert list(measure(coarse, regions)[name]) == pytest.approx(list(measure(result, regions)[name]), rel=0.1)


def test_simulated_errors_hold_for_the_field_and_leave_a_pixel_its_noise(plasma):
    _, result = plasma
    (fit,) = result.components
    doubled = fit.changed(flux_error=2 * fit.flux_error)
    drawn, regions = replace(result, components=(doubled,), recipe=result.recipe.changed(errors=10)), "; circle(9,9,1)"
    ratios = measure(drawn, EVERYTHING + regions)["flux_error"] / measure(result, EVERYTHING + regions)["flux_error"]
    assert list(ratios) == pytest.approx([2, 1], rel=0.01)


def test_without_an_error_model_there_are_fluxes_and_no_errors():
    result = with_points(made_up(response=None)[0])
    table = measure(result, "image\nbox(16,10,5,5,0) # text={knot}\n-box(15,9,1,1,0)\ncircle(1,1,4)\ncircle(90,90,2)")
    assert list(table["region"]) == [name for name in ("knot", "2", "3") for _ in range(3)]
    sums = result.maps[:, 7:12, 13:18].sum(axis=(1, 2)) - result.maps[:, 8, 14]
    np.testing.assert_allclose(table["flux"][:3], sums, rtol=1e-5)
    assert np.isnan(table["flux_error"]).all() and "quick run" in table.meta["comments"][0]
    assert list(table["flags"][1::3]) == ["free point", "free cut", "outside"]
    assert table["flux"].unit == u.count and table["nh"][0] == 1.1 and np.isnan(table["nh"][1])


def test_a_steady_line_on_a_free_continuum_has_an_error_of_its_real_size():
    scene = galaxy(0, side=32, gradients=False, points=False, cosmic_rays=False)
    gas = measure(fitted(scene))[0]
    assert abs(gas["flux"] - scene.maps[0].sum()) < 3 * gas["flux_error"] < 0.05 * gas["flux"]


def test_errors_allow_for_absorption_under_a_moving_line():
    scene = galaxy(5, side=48, points=False, cosmic_rays=False)
    gas = measure(fitted(scene))[0]
    for name in ("sigma", "ratio"):
        assert abs(gas[name] - scene.mean(0, name)) < 3 * gas[f"{name}_error"] < 0.3 * gas[name]


@pytest.mark.parametrize("turn", [0, 70])
def test_profiles_are_those_of_a_known_sky(turn):
    wcs = sky(turn=turn)
    centre = wcs.pixel_to_world(24, 24)
    places = wcs.pixel_to_world(X, Y)
    maps = np.array([centre.separation(places).arcsec, 2 + np.sin(centre.position_angle(places).rad)]) * 64
    result = replace(made_up(names="ab", response=None)[0], maps=maps, denoised_maps=maps, wcs=wcs)
    for ring in ("image; annulus(25,25,4,20)", f'icrs; annulus({centre.ra.deg},{centre.dec.deg},32",160")'):
        rings, sectors = measure(result, ring, radial=8)[::2], measure(result, ring, azimuthal=12)[1::2]
        np.testing.assert_allclose(rings["radius"].quantity.to_value("arcsec"), np.arange(40, 160, 16))
        np.testing.assert_allclose(rings["brightness"], rings["radius"], atol=2)
        np.testing.assert_allclose(sectors["brightness"], 2 + np.sin(np.radians(sectors["position_angle"])), atol=0.03)
        assert rings["pixels"].sum() == sectors["pixels"].sum() == measure(result, ring)["pixels"][0]


def test_an_ellipses_rings_follow_its_shape():
    maps = np.hypot((X - 24) * 2, Y - 24)[None]
    result = replace(made_up(names="a", response=None, wcs=None)[0], maps=maps, denoised_maps=maps)
    rings = measure(result, "image; ellipse(25,25,10,20,0)", radial=5)
    np.testing.assert_allclose(rings["brightness"], [2, 6, 10, 14, 18], atol=0.8)


@pytest.mark.parametrize(
    ("regions", "options", "words"),
    [
        ("image; circle(900,900,2)", {}, "No region holds"),
        ("image; point(9,9)", {}, "no shape with an area"),
        ("image; box(9,9,4,4,0)", {"radial": 3}, "needs a circle"),
        ("image; circle(9,9,4)", {"radial": 0}, "whole number"),
        ("image; circle(9,9,4)", {"radial": 10**9}, "limit"),
        ("image; circle(9,9,4)", {"radial": 2, "azimuthal": 2}, "one at a time"),
        ("image; circle(9,9,4)", {"band": "2:10keV"}, "ARF"),
        ("missing.reg", {}, "no region file"),
        (np.ones((18, 24), bool), {}, "DS9 text"),
    ],
)
def test_refusals(regions, options, words):
    with pytest.raises(InputError, match=words):
        measure(made_up(response=None)[0], regions, **options)


def test_files_keep_the_numbers_and_users_text_stays_text(tmp_path):
    table = measure(made_up(response=None)[0], "image; circle(9,9,4) # text={50% & #1_$x}")
    table["flux"][:], table["flux_error"][:] = [1234.567, 12.3456, -0.04], [56.7, 0.123, 2.2]
    for suffix in ("ecsv", "csv", "tex"):
        save_table(table, tmp_path / f"t.{suffix}")
    again = Table.read(tmp_path / "t.ecsv")
    assert list(again["flux"]) == list(table["flux"]) and again["nh"].unit == table["nh"].unit
    assert printed(again) == printed(table)
    assert [row[2] for row in printed(table).cells] == ["1235 ± 57", "12.35 ± 0.12", "0.0 ± 2.2"]
    rows = list(csv.DictReader((tmp_path / "t.csv").read_text("utf-8").splitlines()))
    assert (rows[1]["name"], rows[1]["photon_index"], rows[0]["flux [ct]"]) == ("'=SUM(A1:A9)", "", "1234.567")
    assert r"50\% \& \#1\_\$x & H$\alpha$ + {[}N II{]} l'été & $1235 \pm 57$" in (tmp_path / "t.tex").read_text("utf-8")
    with pytest.raises(InputError, match=r"\.ecsv, \.csv, \.tex"):
        save_table(table, tmp_path / "t.xls")
    require("pdflatex")
    (tmp_path / "paper.tex").write_text(r"\documentclass{article}\begin{document}\input{t}\end{document}")
    subprocess.run(["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, check=True, capture_output=True)


@pytest.mark.parametrize(
    ("shape", "radii", "angles"),
    [
        ("annulus(12.3,9.4,0,2.6,5,7.5)", (0, 2.6, 5, 7.5), (0, 360)),
        ("annulus(12.3,9.4,1.5,7.5,n=2)", (1.5, 4.5, 7.5), (0, 360)),
        ("panda(12.3,9.4,30,390,3,1.5,7.5,2)", (1.5, 4.5, 7.5), (30, 150, 270, 390)),
        ("panda(12.3,9.4,300,60,2,0,7.5,1)", (0, 7.5), (300, 360, 420)),
        ("epanda(12.3,9.4,0,360,2,1.5,1.5,7.5,7.5,2,40)", (1.5, 4.5, 7.5), (40, 220, 400)),
    ],
)
def test_each_ring_and_sector_has_its_row(shape, radii, angles):
    result, text = made_up(response=None)[0], f"image; {shape} # text={{shell}}"
    y, x = np.indices(result.maps.shape[1:])
    radius, angle = np.hypot(x - 11.3, y - 8.4), np.degrees(np.arctan2(y - 8.4, x - 11.3))
    sums = [
        np.nansum(result.maps[1][(radius > inner) & (radius <= outer) & ((angle - start) % 360 < stop - start)])
        for inner, outer in pairwise(radii)
        for start, stop in pairwise(angles)
    ]
    for regions in (text, written(terms_in(text))):
        table = measure(result, regions, components=[1])
        assert list(table["flux"]) == pytest.approx(sums, rel=1e-5)
    assert table["region"][0] == "shell" + " ring 1" * (len(radii) > 2) + " sector 1" * (len(angles) > 2)
    profile = measure(result, text, radial=2, components=[1])
    assert list(profile["region"]) == ["shell"] * 2 and profile["flux"].sum() == pytest.approx(sum(sums), rel=1e-5)


def test_too_many_cells_and_unknown_components_are_refused():
    result = made_up(response=None)[0]
    with pytest.raises(InputError, match="the limit is 5,000"):
        measure(result, "image; panda(12,9,0,360,100,1,7,100)")
    with pytest.raises(InputError, match="from 0 to 2"):
        measure(result, components=[3])


def test_lines_share_a_power_of_ten():
    result = made_up(response=None)[0]
    flat = np.ones(result.maps.shape[1:])
    lines = [LineMap(0, name, flux * flat, flat, 0 * flat) for name, flux in (("SII_6716", 4e3), ("SII_6731", 1e3))]
    shown = printed(measure(replace(result, line_maps=tuple(lines)), "image; circle(9,9,4)"))
    first, second = (at for at, title in enumerate(shown.titles) if "S II" in title)
    bright, faint = (float(shown.cells[0][at].split()[0]) for at in (first, second))
    assert shown.units[first] == shown.units[second] and bright == pytest.approx(4 * faint, rel=1e-3) and bright < 10
