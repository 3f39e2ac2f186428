import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from support.two_observations import write_first, write_second
from unweave.core import export, load, separate
from unweave.core.errors import InputError
from unweave.core.products.comparison import compare
from unweave.core.products.export import leftover_caveats, planned_files
from unweave.core.products.fluxes import background_flux
from unweave.core.products.session import renamed


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """The result, and the true cluster of each observation."""
    folder = tmp_path_factory.mktemp("joint")
    (counts, exposure, light, _), (second, other) = write_first(folder), write_second(folder)
    cubes = [load(counts, exposure_map=exposure, background="auto"), load(second, background="auto")]
    return separate(cubes, 1, points="none"), cubes, (light, other)


def test_each_observation_has_its_own_spectra_and_cubes(fitted, tmp_path):
    result, cubes, truths = fitted
    choices = {"products": ["spectra", "residual", "sky"]}
    written = export(renamed(result, {0: "gas"}), tmp_path, subtract=["background"], **choices)
    assert [path.relative_to(tmp_path).parent.name for path in written if path.name.startswith("sky_0")] == [""]
    for folder, cube, truth in zip((tmp_path, tmp_path / "observation_2"), cubes, truths, strict=True):
        spectra = Table.read(folder / "spectra.ecsv")
        assert spectra["0 gas"].sum() == pytest.approx(truth.sum(), rel=0.1)
        assert np.sum(spectra["0 gas"] + spectra["background"]) == pytest.approx(cube.data.sum(), rel=0.01)
        left, header = fits.getdata(folder / "data_less_background.fits", header=True)
        assert left.shape == cube.shape and np.nansum(left) == pytest.approx(truth.sum(), rel=0.1)
        assert abs(np.nanmean(fits.getdata(folder / "residual_cube.fits"))) < 0.1
    assert "Observation 2 (second.fits)" in str(header["HISTORY"])
    assert "Observation 2 (second.fits)" in (folder / "spectra.txt").read_text(encoding="utf-8")


def test_a_region_in_pixels_is_the_same_sky_in_every_observation(fitted, tmp_path):
    result, _, truths = fitted
    export(result, tmp_path, region="image;box(20.5,20.5,8,8,0)")
    for folder, truth in (("", truths[0][:, 16:24, 16:24]), ("observation_2", truths[1][:, 11:19, 11:19])):
        spectra = Table.read(tmp_path / folder / "spectra_region.ecsv")
        assert spectra["0 Component 0"].sum() == pytest.approx(truth.sum(), rel=0.05)


def test_an_observation_that_misses_the_region_is_left_out(fitted, tmp_path):
    files = planned_files(fitted[0], tmp_path, region="image;circle(2,2,2)")
    assert {path.parent for path in files} == {tmp_path}


def test_a_failure_in_one_observation_writes_nothing_for_any(fitted, tmp_path):
    def stop(done):
        if done > 0.6:
            raise InputError("cancelled")

    with pytest.raises(InputError, match="cancelled"):
        export(fitted[0], tmp_path / "out", products=["residual"], progress=stop)
    assert not list(tmp_path.iterdir())


def test_a_later_run_alone_is_told_apart(fitted, tmp_path):
    result, cubes, _ = fitted
    alone = separate(cubes[0], 1, points="none")
    export(result, tmp_path, products=["maps"])
    assert not leftover_caveats(result, tmp_path)
    assert "observation_2" in leftover_caveats(alone, tmp_path)[0]
    second = load(cubes[1].source.files, background="auto", band="1:4keV")
    other = separate([cubes[0], second], 1, points="none")
    assert compare(result, other).settings == {"observation 2: band": ("automatic", "1:4keV")}


def test_a_first_observation_with_a_smaller_field_keeps_its_own_background(tmp_path):
    counts, _, _, background = write_first(tmp_path, even=True)
    first = load(counts, background="auto", region="image;-box(10.5,20.5,6,24,0)")
    result = separate([first, load(write_second(tmp_path)[0], background="auto")], 1, points="none")
    assert np.isfinite(result.maps[0]).sum() > 1.08 * first.footprint.sum()
    assert background_flux(result) == pytest.approx(background[:, 0, 0].sum() * first.footprint.sum(), rel=0.02)
    assert export(result, tmp_path / "out", products=["residual"])
