import astropy.units as u
import numpy as np
import pytest
from scipy.special import ndtr

from support.products import PHOTON_INDEX, axis, simulate_xray
from support.window import write_galaxy
from unweave.core import InputError, compare, load, load_result, rerun, save_result, separate
from unweave.core.separation.carrying import rebinned


@pytest.fixture(scope="module")
def observed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("carrying")
    spectra, _ = simulate_xray(folder)

    def cube(**preparation):
        return load(folder / "obs.fits", arf=folder / "obs.arf", rmf=folder / "obs.rmf", **preparation)

    return cube, spectra


@pytest.fixture(scope="module")
def first(observed):
    """The knots come first, which is not where a run from scratch puts them."""
    cube = observed[0](band="1:4keV")
    blind = separate(cube, 2, assign={0: observed[1][1, 2:14]}, refine=False)
    return separate(cube, start=blind, assign={0: "free", 1: "powerlaw:nh=0"}, refine=True, vary={})


def test_rebinning_a_line_gives_its_integral_over_the_new_channels():
    old, new = np.linspace(8, 1, 71), np.linspace(500, 6500, 17)
    amounts = -np.diff(ndtr((old - 4) / 0.5))[None]
    found, covered = rebinned(amounts, axis(old), axis(new, u.eV))
    np.testing.assert_allclose(found[0], np.diff(ndtr((new / 1000 - 4) / 0.5)), atol=1e-4)
    np.testing.assert_allclose(covered, [0, 2 / 3, *[1] * 14], atol=1e-9)


def test_a_gap_in_the_old_band_is_not_covered():
    old = axis(np.arange(1.0, 8)).take(np.array([0, 1, 4, 5]))
    found, covered = rebinned(np.array([[1.0, 2, 3, 4]]), old, axis(np.array([1.0, 3, 5, 7])))
    np.testing.assert_allclose([found[0], covered], [[3, 0, 7], [1, 0, 1]], atol=1e-12)


@pytest.mark.parametrize(
    ("preparation", "channels"),
    [
        ({"band": "1:2.5,2.75:4keV"}, np.r_[2:8, 9:14]),
        ({"band": "1:4keV", "channel_width": "0.5keV"}, np.r_[2:14]),
        ({"pixel": 16}, np.r_[0:30]),
    ],
    ids=["masked", "coarser", "wider-on-other-pixels"],
)
def test_components_keep_their_places_and_models_on_other_channels(observed, first, preparation, channels):
    result = separate(observed[0](**preparation), start=first)
    assert [one.model and one.model.name for one in result.components] == [None, "powerlaw"]
    assert result.components[1].parameters[0].value == pytest.approx(PHOTON_INDEX, abs=0.05)
    np.testing.assert_allclose(np.nansum(result.maps, axis=(1, 2)), observed[1][::-1, channels].sum(axis=1), rtol=0.06)
    assert [pair[:2] for pair in compare(first, result).pairs] == [(0, 0), (1, 1)]


def test_a_fixed_spectrum_is_rebinned_but_never_extended(observed, first, tmp_path):
    result = separate(
        observed[0](band="1:4keV", channel_width="0.5keV"), start=first, assign={0: "fixed"}, refine=False
    )
    np.testing.assert_allclose(result.spectra[0], first.spectra[0].reshape(-1, 2).sum(axis=1), atol=1e-5)
    save_result(result, tmp_path / "r.fits")
    np.testing.assert_array_equal(rerun(load_result(tmp_path / "r.fits")).maps, result.maps)
    for band in ("1:4keV", "0.5:4keV"):
        with pytest.raises(InputError, match="Make it free"):
            separate(observed[0](band=band), start=result)


def test_a_comparison_has_both_runs_numbers_and_only_the_settings_that_differ(observed, first):
    other = separate(observed[0](band="1:4keV"), 2, refine=False, seed=3)
    found = compare(first, other)
    assert [pair[:2] for pair in found.pairs] == [(0, 1), (1, 0)]
    assert set(found.settings) == {"models", "refine", "seed", "vary"}
    assert found.settings["seed"] == ("0", "3")
    _, flux, index = found.table
    assert (flux["first"], flux["second"]) == pytest.approx((np.nansum(first.maps[1]), np.nansum(other.maps[0])))
    assert (index["first"], index["first_error"]) == (
        first.components[1].parameters[0].value,
        first.components[1].parameters[0].error,
    )
    assert np.isnan(index["second"])
    assert "not judged" in str(found)


def test_a_line_stays_in_its_range_when_a_mask_leaves_it_in_the_shorter_window(tmp_path):
    write_galaxy(path := tmp_path / "galaxy.fits")
    whole = separate(load(path), 2, models=["halpha-nii"], refine=False)
    masked = separate(load(path, band="6998:7055,7100:7160,7184:7250"), start=whole)
    assert masked.components[0].parameters[0].value == pytest.approx(0.086, abs=2e-5)
    assert not masked.components[0].warnings
    with pytest.raises(InputError, match=r"leaves out.*Component 0"):
        separate(load(path, band="6998:7080"), start=whole)
