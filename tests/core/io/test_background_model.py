"""Background models and blank skies on a cube's own voxels."""

import numpy as np
import pytest

from support.observations import flat_field, noted, write_events
from support.telescopes import EDGES, SHAPE, X, Y, binned, whole, write_counts, write_planes
from unweave.core import InputError, load, separate, verdict
from unweave.core.instrument.channel_images import ChannelImages
from unweave.core.instrument.compression import compressed, recompressed

SPECTRUM = np.array([5, 4, 9, 3, 2, 2, 1, 1.0])[:, None, None]
MODEL = 0.1 * SPECTRUM * (1 + X / 30) * np.where(Y == 7, 0.3, 1) + 0.05 * np.exp(-Y / 20)


@pytest.fixture
def counts(tmp_path):
    return write_counts(tmp_path / "counts.fits", MODEL)


def test_a_series_of_images_is_compressed_in_parts():
    random = np.random.default_rng(0)
    spectra = np.vstack([random.random((3, 700)), np.arange(700) == 333]) * np.geomspace(1, 1e-9, 700)
    values = np.tensordot(spectra.T, random.random((4, 9, 11)), 1)
    found = compressed(np.array_split(values, 50))
    again = recompressed(ChannelImages(np.vstack([found.spectra] * 2) / 2, np.vstack([found.images] * 2)))
    assert len(found.images) == len(again.images) == 4
    np.testing.assert_allclose(whole(again), values, rtol=1e-5)


def test_models_are_summed_as_the_counts_are(tmp_path, counts):
    paths = [
        write_planes(tmp_path / "a.fits", MODEL, "count"),
        write_planes(tmp_path / "b.fits", MODEL / 500, "count/s"),
    ]
    cube = load(counts, background_model=paths, band="2:5", channel_width=1, pixel=2, region="image; -circle(9,9,4.2)")
    wanted = binned(MODEL[2:] * (np.hypot(X - 8, Y - 8) > 4.2), 2, 2)
    for part, scale in zip(cube.instrument.backgrounds, (1, 2), strict=True):
        np.testing.assert_allclose(whole(part.values), scale * wanted, rtol=3e-3)
    assert cube.background is None
    assert not noted(cube, "smoothed")


def test_a_region_that_holds_the_models_counts_is_refused(tmp_path, counts):
    with pytest.raises(InputError, match="taken off twice"):
        load(counts, background_model=write_planes(tmp_path / "a.fits", MODEL), background="image; circle(9,9,4)")


def test_a_model_on_other_pixels_and_channels_keeps_its_counts(tmp_path, counts):
    fine = np.pad(MODEL.repeat(2, 0).repeat(3, 1).repeat(3, 2) / 18, ((2, 2), (6, 6), (3, 3)), "edge")
    path = write_planes(tmp_path / "a.fits", fine, edges=np.arange(0.5, 5.6, 0.25), arcsec=1 / 3)
    np.testing.assert_allclose(
        whole(load(counts, background_model=path).instrument.backgrounds[0].values), MODEL, rtol=3e-3
    )


@pytest.mark.parametrize("scale", [1, 0.05])
def test_a_noisy_model_is_smoothed_and_keeps_its_line(tmp_path, counts, scale):
    truth = 0.5 * SPECTRUM * (1 + X / 30)
    noisy = np.random.default_rng(2).poisson(truth)
    cube = load(counts, background_model=write_planes(tmp_path / "a.fits", scale * noisy))
    found = whole(cube.instrument.backgrounds[0].values) / scale
    assert np.std(found / truth) < 0.06 < 0.5 < np.std(noisy / truth)
    assert found.sum() == pytest.approx(noisy.sum(), rel=0.01)


@pytest.mark.parametrize(
    ("values", "options", "cause"),
    [
        (MODEL, {"CRVAL1": 200.0}, "another part of the sky"),
        (MODEL[:, :12], {}, "misses 50%"),
        (MODEL, {"edges": EDGES + 2}, "the band is 1:5keV"),
        (MODEL, {"unit": "MeV-1 s-1 sr-1"}, "Convert"),
        (MODEL[0], {}, "one image"),
        (np.zeros(SHAPE), {}, "is zero"),
    ],
)
def test_a_model_that_does_not_belong_is_refused(tmp_path, counts, values, options, cause):
    with pytest.raises(InputError, match=f"wrong.fits.*{cause}"):
        load(counts, background_model=write_planes(tmp_path / "wrong.fits", values, **options))


def test_a_blank_sky_under_the_field_keeps_its_slope(tmp_path):
    def sloping(name, count, **cards):
        x, y, ev = flat_field(count, seed=count)
        kept = np.random.default_rng(1).random(count) < (x - 416) / 129
        return write_events(tmp_path / name, x[kept], y[kept], energy=(ev[kept], "eV"), cards=cards)

    blank = sloping("blank.fits", 200_000, BKGSCAL=0.1)
    cube = load(sloping("events.fits", 20_000), background=blank, band="1:5", channel_width=1, pixel=4)
    fitted = cube.with_blank_sky_fitted()
    (part,) = fitted.instrument.backgrounds
    wanted = 20_000 / 4 / 256 * (482.5 + 4 * np.arange(16) - 416) / 129
    np.testing.assert_allclose(whole(part.values)[:, 2:-2, 2:-2].mean(axis=(0, 1)), wanted[2:-2], rtol=0.03)
    np.testing.assert_allclose(
        part.values.over_pixels(cube.footprint / cube.footprint.sum()), cube.background, rtol=0.01
    )
    assert fitted.background is None


def test_a_blank_sky_of_the_wrong_level_does_not_go_into_the_source(tmp_path):
    source = 30 * np.exp(-((X - 15) ** 2 + (Y - 12) ** 2) / 12) * np.geomspace(1, 0.1, 8)[:, None, None]
    blank = write_planes(tmp_path / "blank.fits", 7 * MODEL, "count", EXPOSURE=1000.0)
    cube = load(write_counts(tmp_path / "counts.fits", 10 * MODEL + source), background=blank)
    result = separate(cube, 1, points="none")
    assert result.instrument.backgrounds[0].level == pytest.approx(10 / 7, rel=0.02)
    assert np.nansum(result.maps) == pytest.approx(source.sum(), rel=0.1)
    assert abs(verdict(cube, result).sigma) < 3


def test_emission_that_fills_the_field_does_not_go_into_a_blank_sky(tmp_path):
    source = 3 * (1 + np.exp(-((X - 15) ** 2 + (Y - 12) ** 2) / 60)) * np.geomspace(1, 0.1, 8)[:, None, None]
    blank = write_planes(tmp_path / "blank.fits", np.full(SHAPE, 5), "count", EXPOSURE=1000.0)
    result = separate(load(write_counts(tmp_path / "counts.fits", 5 + source), background=blank), 1, points="none")
    assert np.nansum(result.maps) == pytest.approx(source.sum(), rel=0.1)
