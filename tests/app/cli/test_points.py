"""--points and --quick, in commands, scripts and batches."""

import json
import shlex
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

from support.products import STAR_FLUXES, STARS, add_stars, sky, stars
from unweave.core import load, load_result, separate
from unweave.core.products.scripts import as_command, as_python

RUN = "separate stars.fits -n 2 --background auto"


def write_list(places):
    rows = (f"{ra},{dec}\n" for ra, dec in sky().all_pix2world(places, 0))
    Path("stars.csv").write_text("RA,Dec\n" + "".join(rows))


@pytest.fixture(autouse=True)
def with_stars(here):
    add_stars(here)
    write_list(STARS)


def assert_has_the_stars(result):
    np.testing.assert_allclose(np.column_stack([result.points["x"], result.points["y"]]), STARS, atol=0.1)
    np.testing.assert_allclose(result.points["flux"], STAR_FLUXES, rtol=0.06)


def test_point_sources_are_found_and_reported_and_the_totals_add_up(unweave):
    out = unweave(f"{RUN} -o r.fits").out
    assert_has_the_stars(result := load_result("r.fits"))
    assert "Point sources" in out
    assert f"{result.points['dec'][1]:+.6f}" in out
    facts = json.loads(unweave("info r.fits --json").out)
    assert [point["flux"] for point in facts["points"]] == list(result.points["flux"])
    total = sum(one["flux"] for one in facts["components"]) + facts["points_flux"] + facts["background_flux"]
    assert total == pytest.approx(result.observed_spectrum.sum(), rel=0.005)

    unweave("export r.fits -o products")
    for name in ("points.reg", "points.csv", "points.ecsv"):
        unweave(f"{RUN} --points products/{name} -o listed.fits --overwrite")
        assert_has_the_stars(load_result("listed.fits"))


def test_a_list_is_an_input_like_any_other(unweave, refused, here, monkeypatch):
    unweave(f"{RUN} --points stars.csv -o r.fits")
    result = load_result("r.fits")
    assert result.recipe.settings.points == str(here / "stars.csv")
    for command in (f"{RUN} --points stars.csv", "rerun r.fits", "separate --start r.fits"):
        assert "never overwritten" in refused(f"{command} -o stars.csv --overwrite")
    unweave("", *shlex.split(as_command(result, Path("recipe.json")).text)[1:])
    np.testing.assert_array_equal(load_result("result.fits").points["flux"], result.points["flux"])

    monkeypatch.chdir(here.parent)
    monkeypatch.chdir(shutil.move(here, here.with_name("moved")))
    for command in ("rerun r.fits", "separate --start r.fits"):
        err = unweave(f"{command} -q -o again.fits --overwrite").err
        assert "stars.csv was read instead" in err
        assert "no longer lists" not in err
        assert_has_the_stars(load_result("again.fits"))
    write_list([STARS[0], (17, 35)])
    assert unweave("rerun r.fits -q -o changed.fits").err.count("no longer lists the point sources") == 1


def test_in_python_a_list_is_recorded_in_full_and_bright_stars_on_an_empty_sky_keep_their_flux(here):
    write_list([*STARS, (90, 5)])
    cube = load("obs.fits")
    cube = replace(cube, data=cube.data + np.random.default_rng(1).poisson(stars(cube.shape)))
    assert_has_the_stars(result := separate(cube, 2, points="stars.csv"))
    assert result.recipe.settings.points == str(here / "stars.csv")
    assert "points-outside" in [note.code for note in result.notes]


def test_a_quick_run_stops_after_its_start_until_it_is_told_to_go_on(unweave):
    unweave(f"{RUN} --quick --vary none -o quick.fits")
    quick = load_result("quick.fits")
    assert (len(quick.points), quick.components[0].flux_error) == (0, None)
    unweave("", *shlex.split(as_command(quick, Path("recipe.json")).text)[1:])
    exec(as_python(quick, Path("recipe.json")).text, names := {})
    assert load_result("result.fits").recipe == names["result"].recipe == quick.recipe

    unweave("separate --start quick.fits --no-quick --vary auto --points None -o full.fits")
    full = load_result("full.fits")
    assert (len(full.points), full.recipe.vary) == (0, None)
    assert full.components[0].flux_error > 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--points absent.reg", "no list of point sources"),
        ("--points obs.arf", "names no columns of positions"),
        ("--points stars.csv --quick", "Only the full fit"),
        ("--points stars.csv --method gmca", "Only the full fit"),
        ("--vary auto --vary 0=nh", "stands alone"),
    ],
)
def test_bad_requests(refused, options, words):
    assert words in refused(f"{RUN} {options} -o r.fits")


def test_a_batch_means_what_its_version_meant(unweave, here, monkeypatch):
    jobs = '[defaults]\nfiles = "stars.fits"\nn = 2\nbackground = "auto"\n[[job]]\nname = "plain"\n'
    jobs += '[[job]]\nname = "listed"\npoints = "stars.csv"\n[[job]]\nname = "quick"\nquick = true\n'
    monkeypatch.chdir(here.parent)

    def run(first_line):
        (here / "jobs.toml").write_text(first_line + jobs)
        out = unweave("batch work/jobs.toml --workers 1").out
        return out, *(load_result(here / f"jobs-results/{name}.fits") for name in ("plain", "listed", "quick"))

    out, plain, listed, quick = run("")
    assert "begin it with version = 2" in out
    assert (plain.recipe.settings.points, plain.recipe.vary, len(plain.points)) == ("none", (), 0)
    assert not quick.recipe.settings.refine
    assert_has_the_stars(listed)
    assert "(3 from an earlier run)" in run("version = 1\n")[0]

    out, plain, _, _ = run("version = 2\n")
    assert "version" not in out
    assert (plain.recipe.settings.points, plain.recipe.vary) == ("auto", None)
    assert_has_the_stars(plain)
    row = Table.read(here / "jobs-results/summary.ecsv")[0]
    assert (row["point_sources"], row["point_flux"]) == (2, pytest.approx(sum(STAR_FLUXES), rel=0.05))

    (here / "stars.csv").write_text((here / "stars.csv").read_text() + "\n")
    assert "(2 from an earlier run)" in run("version = 2\n")[0]
