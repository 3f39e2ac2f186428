"""Events with their response, background and exposure, as each mission's own software has them."""

import numpy as np
import pytest
from astropy.io import fits

from support.observations import (
    ebounds,
    event_wcs,
    flat_field,
    matrix_table,
    noted,
    table,
    total,
    write,
    write_arf,
    write_cube,
    write_events,
    write_flat_field,
    write_rmf,
)
from unweave.core.data.cube import Observation
from unweave.core.data.missions import mission_of, same_instrument
from unweave.core.errors import InputError
from unweave.core.io.load import load

BINS = {"band": "1:5keV", "channel_width": "1keV", "pixel": 4, "background": "none"}
PN, MOS = ("XMM", "EPN"), ("XMM", "EMOS1")


@pytest.mark.parametrize(("mission", "step"), [(PN, 5), (MOS, 15)])
def test_epic_events_meet_their_rmf_by_channel_number(tmp_path, mission, step):
    channels, energies = np.arange(400), np.linspace(0.5, 1.5, 11)
    nominal = np.arange(401) * step / 1000
    peaks = (energies[:-1] * 1000 + 24) / step
    dense = np.exp(-0.5 * ((channels - peaks[:, None]) * step / 30) ** 2)
    dense[dense < 1e-6] = 0
    dense /= dense.sum(axis=1, keepdims=True)
    matrix = matrix_table(dense, energies, first=0)
    matrix.header.update(TELESCOP="XMM", INSTRUME=mission[1])
    rmf = write(tmp_path / "a.rmf", matrix, ebounds(nominal + 0.03 * np.sin(np.pi * nominal / nominal[-1]), first=0))
    random = np.random.default_rng(0)
    pi = step * random.choice(channels, 40_000, p=dense[3]) + random.integers(0, step, 40_000)
    path = write_events(tmp_path / "a.fits", *flat_field(40_000)[:2], mission=mission, PI=pi)
    cube = load(path, rmf=rmf, band="0.6:1.2keV", channel_width="15eV", background="none")
    counts, expected = cube.data.sum(axis=(1, 2)), 40_000 * cube.response.matrix[3]
    assert np.abs((counts - expected) / np.sqrt(expected + 1)).max() < 4
    assert noted(cube, "matched to PI by number")


def test_an_arf_and_an_rmf_that_differ_only_in_where_they_start_share_a_grid(tmp_path):
    edges = np.linspace(0.5, 8, 76)
    rmf = write(tmp_path / "a.rmf", matrix_table(np.eye(75), np.r_[0.001, edges[1:]]), ebounds(edges))
    arf = write_arf(tmp_path / "a.arf", edges=edges, TELESCOP="CXC")
    cube = load(write_flat_field(tmp_path / "a.fits", 2000), arf=arf, rmf=rmf, **BINS)
    assert not noted(cube, "Warning")


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        (("CHANDRA", "ACIS"), ("CXC", "ACIS-I"), True),
        (("XMM", "EPN"), ("XMM-Newton", "EPIC PN"), True),
        (("eROSITA", "merged"), ("SRG", "TM3"), True),
        (("GLAST", "LAT"), ("Fermi", "LAT"), True),
        (("XMM", "EMOS1"), ("XMM", "EMOS2"), False),
        (("XMM", "EPN"), ("XMM", "EMOS2"), False),
        (("CHANDRA", "ACIS"), ("SWIFT", "XRT"), False),
    ],
)
def test_an_instrument_is_known_under_each_of_its_names(one, other, same):
    assert same_instrument(*(Observation(telescope=names[0], instrument=names[1]) for names in (one, other))) == same


@pytest.mark.parametrize(("names", "fwhm"), [(("SWIFT", "XRT"), 0.26), (PN, 0.185), (MOS, 0.15), (("XMM", ""), 0.15)])
def test_the_resolution_that_stands_in_at_6_kev(names, fwhm):
    assert mission_of(Observation(telescope=names[0], instrument=names[1])).resolution(6.0) == pytest.approx(fwhm)


def two_chips(path, counts, cards):
    """Chip 3 on the left half of the field, and chip 7 on the right."""
    x, y, energy = flat_field(sum(counts), seed=counts[0])
    chip = np.repeat([3, 7], counts)
    x = 480.5 + (x - 480.5) / 2 + 32 * (chip == 7)
    return write_events(path, x, y, energy=(energy, "eV"), ccd_id=chip, cards=cards)


@pytest.mark.parametrize(
    "cards",
    [
        {"BKGMETH": "particle", "BKGSCAL3": 0.05, "BKGSCAL7": 0.4},
        {"BKGMETH": "particle-rate", "BKGSCAL3": 0.5, "BKGSCAL7": 4.0, "EXPOSURE": 1e4},
        {"BKGMETH": "particle-rate", "BKGSCAL3": 1.0, "BKGSCAL7": 2.0, "LIVTIME3": 2e4, "LIVTIME7": 5e3},
    ],
)
@pytest.mark.parametrize(
    ("region", "level"), [(None, 1.5), ("box(496.5,512.5,32,64)", 1), ("box(528.5,512.5,32,64)", 2)]
)
def test_each_chip_of_a_blank_sky_has_its_own_scale(tmp_path, cards, region, level):
    blank = two_chips(tmp_path / "blank.fits", (40_960, 10_240), cards)
    cube = load(two_chips(tmp_path / "a.fits", (2048, 4096), {}), **BINS | {"background": blank}, region=region)
    assert cube.background.sum() / 16 == pytest.approx(level, rel=0.03)


def test_scales_of_chips_need_the_chips(tmp_path):
    blank = write_flat_field(tmp_path / "blank.fits", cards={"BKGSCAL3": 0.05, "BKGSCAL7": 0.4})
    with pytest.raises(InputError, match="no CCD_ID"):
        load(write_flat_field(tmp_path / "a.fits"), background=blank)


def pointing(folder, shift, seconds, area, value, unit, mission=PN):
    """A flat sky of 64 × 64 pixels, `shift` to the right: its events, its exposure map and its ARF."""
    x, y, energy = flat_field(int(seconds * area / 100), seed=shift)
    cards = {"EXPOSURE": seconds}
    events = write_events(folder / f"{shift}.fits", x + shift, y, mission=mission, PI=energy, cards=cards)
    cards = event_wcs()[480:, 480 + shift :].to_header()
    cards["BUNIT"] = unit
    image = write(folder / f"{shift}.img", fits.PrimaryHDU(np.full((64, 64), float(value)), cards))
    return events, image, write_arf(folder / f"{shift}.arf", area, TELESCOP=mission[0], INSTRUME=mission[1])


def flatness(cube):
    """The corrected brightness of the first list's own part, the common part and the second's, over their mean."""
    corrected = cube.data.sum(axis=0)[:16, :24] / cube.exposure[:16, :24]
    levels = np.array([part.mean() for part in np.split(corrected, 3, axis=1)])
    return levels / levels.mean()


@pytest.mark.parametrize(
    ("first", "second", "unit"),
    [
        ((400, "cm**2"), (400, "cm**2"), "cm**2 s"),
        ((400, "cm**2"), (3600, "m2 s"), "cm**2 s"),
        ((1, ""), (90, "ks"), "s"),
    ],
)
def test_maps_without_a_time_get_that_of_their_list(tmp_path, first, second, unit):
    events, maps, _ = zip(
        pointing(tmp_path, 0, 1e4, 100, *first), pointing(tmp_path, 32, 9e4, 100, *second), strict=True
    )
    cube = load(events, exposure_map=maps, **BINS)
    np.testing.assert_allclose(flatness(cube), 1, atol=0.04)
    assert (cube.exposure.max(), cube.exposure_unit) == (pytest.approx(1e5 * first[0]), unit)


@pytest.mark.parametrize("with_arfs", [True, False])
def test_seconds_of_different_instruments_are_weighted(tmp_path, with_arfs):
    both = pointing(tmp_path, 0, 1e4, 600, 1e4, "s"), pointing(tmp_path, 32, 2e4, 150, 2e4, "s", MOS)
    events, maps, arfs = zip(*both, strict=True)
    cube = load(events, exposure_map=maps, arf=arfs if with_arfs else None, **BINS)
    np.testing.assert_allclose(flatness(cube), 1, atol=0.03)
    # Times the mean area of 300 cm², it is the sum of each time times its own area.
    assert cube.exposure[0, [0, 12, 23]] == pytest.approx([2e4, 3e4, 1e4], rel=0.03)


def test_instruments_that_cannot_be_compared_need_their_arfs(tmp_path):
    both = pointing(tmp_path, 0, 1e3, 600, 1e3, "s"), pointing(tmp_path, 64, 1e3, 150, 1e3, "s", MOS)
    events, maps, _ = zip(*both, strict=True)
    with pytest.raises(InputError, match="Give each list its ARF"):
        load(events, exposure_map=maps, **BINS)


def tiles(folder, spans, times, energy):
    """The events of a flat field within each span of x, each on a sky grid of its own."""
    (x, y, _), paths = flat_field(len(times)), []
    for number, (left, right) in enumerate(spans):
        wcs, own = event_wcs(83.6 + 0.01 * number), (x > left) & (x < right)
        place = wcs.wcs_world2pix(*event_wcs().wcs_pix2world(x[own], y[own], 1), 1)
        columns = {"TIME": times[own], "PI": (energy[own], "eV")}
        paths.append(write_events(folder / f"{number}.fits", *place, mission=("eROSITA", "merged"), wcs=wcs, **columns))
    return paths


def test_tiles_count_their_common_events_and_their_time_once(tmp_path):
    times = 6e8 + 0.05 * np.random.default_rng(1).integers(0, 2000, 6000)
    paths = tiles(tmp_path, [(0, 505), (520, 999), (495, 530)], times, flat_field(6000)[2])
    cube = load(paths, **BINS)
    assert (total(cube), cube.observation.exposure) == (6000, 1000)
    assert not noted(cube, "Warning")
    with pytest.raises(InputError, match="already holds all"):
        load(tiles(tmp_path, [(0, 999), (500, 520)], times, flat_field(6000)[2]))


def test_events_that_agree_by_chance_are_all_kept(tmp_path):
    paths = []
    for seed in (1, 2):
        x, y, energy = flat_field(8000, seed)
        columns = {"TIME": np.arange(8000.0) % 3, "PI": (energy // 500).astype(int) * 50 + 20}
        paths.append(write_events(tmp_path / f"{seed}.fits", x, y, mission=("SWIFT", "XRT"), **columns))
    cube = load(paths, **BINS)
    assert (total(cube), cube.observation.exposure) == (16_000, 2000)


@pytest.mark.parametrize("name", ["SIGNAL", "E_CORR"])
def test_a_column_in_an_energy_unit_comes_before_the_missions_rule(tmp_path, name):
    x, y, energy = flat_field(3000)
    columns = {"E_XT": (0 * x, "keV"), "MC_ENERGY": (energy, "keV"), name: (energy / 1000, "keV")}
    for more in ({}, {"PI": (energy / 10).astype(int)}):
        cube = load(write_events(tmp_path / "a.fits", x, y, mission=PN, **columns, **more), **BINS)
        np.testing.assert_array_equal(cube.data.sum(axis=(1, 2)), np.histogram(energy, 4, (1000, 5000))[0])
        assert not noted(cube, "Warning")


def test_a_column_that_repeats_the_rule_gives_way_to_pi(tmp_path):
    x, y, energy = flat_field(3000)
    columns = {"EPI": (energy, "eV"), "PI": (2 * energy).astype(int)}
    assert noted(
        load(write_events(tmp_path / "a.fits", x, y, mission=("XRISM", "RESOLVE"), **columns)), "the PI column"
    )


@pytest.mark.parametrize(
    ("cards", "last", "exposure", "count", "words"),
    [
        ({"EXPOSURE": 900.0, "ONTIME": 1000.0}, 1000, 900, 2000, None),
        ({"EXPOSURE": 18_000.0, "ONTIME": 20_000.0}, 1000, 900, 2000, "Warning: the header's exposure is 18,000 s"),
        ({"EXPOSURE": None, "DTCOR": 0.8}, 1000, 800, 2000, "no exposure"),
        ({"EXPOSURE": 1000.0}, 2000, 1000, 1000, "1,000 events outside the good times"),
        ({"EXPOSURE": 2000.0}, 2000, 2000, 2000, "Warning: about 50% of the events"),
    ],
)
def test_the_exposure_and_the_events_are_those_of_the_good_times(tmp_path, cards, last, exposure, count, words):
    x, y, energy = flat_field(2000)
    cards = cards | {"DSREF1": ":GTI01", "2DSREF1": ":GTI02"}
    path = write_events(tmp_path / "a.fits", x, y, energy=(energy, "eV"), TIME=np.linspace(0, last, 2000), cards=cards)
    with fits.open(path, "append") as file:
        file.append(table("STDGTI", START=[0.0], STOP=[3e4]))
        file.append(table("GTI01", START=[500.0, 0.0], STOP=[1000.0, 600.0]))
        file.append(table("GTI02", START=[0.0], STOP=[300.0]))
    cube = load(path, **BINS)
    assert (cube.observation.exposure, total(cube)) == (pytest.approx(exposure), count)
    assert noted(cube, words) if words else not noted(cube, "GTI")
    told = load(path, exposure="5ks", **BINS)
    assert (told.observation.exposure, total(told)) == (5000, count)
    assert not noted(told, "header's exposure") and not noted(told, "no exposure")


@pytest.mark.parametrize(("first", "warned"), [(0.9, False), (1.5, True)])
def test_an_arf_on_other_energies_is_a_warning_only_if_it_misses_part_of_the_band(tmp_path, first, warned):
    arf, rmf = write_arf(tmp_path / "a.arf", edges=np.linspace(first, 6, 38)), write_rmf(tmp_path / "a.rmf")
    cube = load(write_flat_field(tmp_path / "a.fits", 100), arf=arf, rmf=rmf, **BINS)
    assert [note.startswith("Warning") for note in cube.notes if "energy grids" in note] == [warned]


@pytest.mark.parametrize("cards", [{"DATAMODE": "WINDOWED"}, {"READMODE": "CONTINUOUS"}, {"DATAMODE": "Timing"}])
def test_timing_modes_are_refused(tmp_path, cards):
    with pytest.raises(InputError, match="only one spatial dimension"):
        load(write_flat_field(tmp_path / "a.fits", 100, cards=cards))


def test_sky_coordinates_labelled_as_pixels_are_degrees(tmp_path):
    cube = load(write_flat_field(tmp_path / "a.fits", 2000, cards={"TCUNI1": "pixels", "TCUNI2": "pixels"}), **BINS)
    assert cube.wcs.pixel_to_world(0, 0).separation(event_wcs().pixel_to_world(481.5, 481.5)).arcsec < 1e-6
    assert noted(cube, "read in degrees")


def test_a_cube_without_an_exposure_takes_that_of_its_arf(tmp_path):
    energies = {"CTYPE3": "ENER", "CUNIT3": "keV", "CRVAL3": 2.0, "CDELT3": 0.5}
    path, arf = write_cube(tmp_path / "a.fits", **energies), write_arf(tmp_path / "a.arf", EXPOSURE=79_067.0)
    assert load(path, arf=arf).observation.exposure == 79_067
    assert load(path, arf=arf, exposure=5).observation.exposure == 5


def test_a_list_cut_by_event_class_is_screened(tmp_path):
    for cut, warned in (("BIT_MASK(EVENT_CLASS,128,P8R3)", False), ("TIME", True)):
        cube = load(write_flat_field(tmp_path / "a.fits", 500, cards={"HDUCLAS2": "ALL", "DSTYP1": cut}))
        assert noted(cube, "unscreened") == warned


@pytest.mark.parametrize(("flag", "bad"), [(0x2000, True), (0x8000, True), (0x4000, False), (0x1, False)])
def test_mos_events_are_bad_by_the_bits_of_xmmea_em(tmp_path, flag, bad):
    x, y, energy = flat_field(500)
    cube = load(write_events(tmp_path / "a.fits", x, y, mission=MOS, PI=energy, FLAG=np.full(500, flag)))
    assert noted(cube, "flagged as bad") == bad
