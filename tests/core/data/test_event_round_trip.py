"""Events written at random are counted where they were written, and a region takes each by its own position."""

import numpy as np
import pytest
from astropy.io import fits

from support.observations import event_wcs, flat_field, noted, total, write, write_events, write_flat_field
from unweave.core.errors import InputError
from unweave.core.io.load import load

# The energy in keV of the middle of PI channel 0, and a channel's width.
RULES = {
    ("CHANDRA", "ACIS"): (-0.0073, 0.0146),
    ("XMM", "EPN"): (0.0005, 0.001),
    ("NuSTAR", "FPMA"): (1.62, 0.04),
    ("IXPE", "GPD"): (0.02, 0.04),
    ("SWIFT", "XRT"): (0.005, 0.01),
    ("XRISM", "XTEND"): (0.003, 0.006),
}
BINS = {"band": "1:5keV", "channel_width": "1keV", "pixel": 8}


@pytest.mark.parametrize("seed", range(30))
def test_every_event_is_counted_at_its_own_energy_and_place(tmp_path, seed):
    random = np.random.default_rng(seed)
    mission, arcsec = list(RULES)[seed % len(RULES)], 10 ** random.uniform(-1.3, 1)
    wcs = event_wcs(random.uniform(0, 360), random.uniform(-89, 89), arcsec)
    x, y = random.uniform(300, 700, (2, 1)) + random.uniform(-40, 40, (2, 4000))
    x, y = (np.rint(x).astype(np.int16), np.rint(y).astype(np.int16)) if seed % 4 == 0 else (x, y)
    zero, step = RULES[mission]
    pi = np.rint((random.uniform(1.7, 9, 4000) - zero) / step).astype(np.int32)
    energy = zero + step * pi if seed % 5 else random.uniform(1.7, 9, 4000)
    columns = {"PI": pi} if seed % 5 else {"Energy": (energy / 1000, "MeV")}
    path = write_events(tmp_path / "a.fits", x, y, mission=mission, wcs=wcs, **columns)

    positions = wcs.pixel_to_world(x - 1.0, y - 1.0)
    middle, radius = wcs.pixel_to_world(x.mean() + 3.3, y.mean() - 5.1), random.uniform(8, 30) * arcsec
    sign, galactic = random.choice(["", "-", "none"]), middle.galactic
    region = None if sign == "none" else f'galactic; {sign}circle({galactic.l.deg},{galactic.b.deg},{radius}")'
    width = random.choice([f"{random.uniform(90, 900)}eV", f"{random.uniform(4, 20)}%"])
    band = f"{random.uniform(2, 3)}:{random.uniform(6, 8)}keV"
    pixel = arcsec * random.integers(2, 9)
    cube = load(path, band=band, channel_width=width, pixel=pixel, region=region, background="none")

    kept = np.full(4000, True) if region is None else (positions.separation(middle).arcsec < radius) != (sign == "-")
    edges = np.r_[cube.spectral.lo.value, cube.spectral.hi.value[-1]], *(np.arange(n + 1) - 0.5 for n in cube.shape[1:])
    wanted = np.histogramdd((energy[kept], *cube.wcs.world_to_pixel(positions[kept])[::-1]), edges)[0]
    np.testing.assert_array_equal(np.where(cube.valid, cube.data, 0), wanted)
    assert wanted.sum() == np.count_nonzero(kept & (energy >= edges[0][0]) & (energy < edges[0][-1])) > 30


@pytest.mark.parametrize("mapped", [False, True])
def test_a_source_smaller_than_a_pixel_is_cut_out_and_the_exposure_says_so(tmp_path, mapped):
    x, y, energy = flat_field(20_000)
    x[:300], y[:300] = np.random.default_rng(1).normal(504.5, 0.5, (2, 300))
    path = write_events(tmp_path / "a.fits", x, y, energy=(energy, "eV"))
    image = fits.PrimaryHDU(np.full((64, 64), 700.0), event_wcs()[480:, 480:].to_header())
    maps = write(tmp_path / "map.fits", image) if mapped else None
    cube = load(path, region="physical; -circle(504.5,504.5,3)", background="none", exposure_map=maps, **BINS)
    assert total(cube) == np.count_nonzero(np.hypot(x - 504.5, y - 504.5) > 3)
    assert cube.exposure.max() == pytest.approx(700 if mapped else 1000)
    assert 64 * (1 - cube.exposure / cube.exposure.max()).sum() == pytest.approx(9 * np.pi, rel=0.03)
    assert (cube.exposure_map is not None) == mapped
    assert noted(cube, "The 4 pixels that it cuts")


@pytest.mark.parametrize("shape", ["circle(512,512,25)", "annulus(512,512,20,25)", "box(512,512,60,3,30)"])
def test_a_background_region_is_divided_by_its_own_area(tmp_path, shape):
    cube = load(write_flat_field(tmp_path / "a.fits", 100_000), background=f"physical; {shape}", **BINS)
    assert cube.background.sum() == pytest.approx(100_000 / 64, rel=0.04)


def test_a_list_without_x_and_y_has_no_pixels_for_a_region(tmp_path):
    x, y, energy = flat_field(500)
    ra, dec = event_wcs().wcs_pix2world(x, y, 1)
    path = write_events(tmp_path / "a.fits", 0 * x, 0 * y, RA=ra, DEC=dec, energy=(energy, "eV"))
    with pytest.raises(InputError, match="has no X and Y"):
        load(path, region="circle(5,5,20)")
