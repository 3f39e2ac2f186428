"""Spectral axes and units come back as they were written, in any of the ways to write them."""

import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st

from support.observations import SKY, VALUES, header, noted, table, write_cube
from unweave.core.data.preparation import Preparation
from unweave.core.data.units import flux_unit, parse_unit
from unweave.core.io.load import load, open_files
from unweave.core.products.spectral_grid import SpectralGrid

SEEDED = settings(derandomize=True, deadline=None, max_examples=80, database=None)
# Each FITS type with its kind, a usual value, its units, and the algorithms that the standard gives it.
TYPES = {
    "WAVE": ("wavelength", 6e-7 * u.m, ("Angstrom", "nm", "um", "m"), ("", "-LOG", "-F2W", "-V2W")),
    "AWAV": ("air wavelength", 6e-7 * u.m, ("Angstrom", "nm", "um"), ("", "-LOG", "-F2A", "-W2A")),
    "WAVN": ("wavenumber", 1.5e6 / u.m, ("cm-1", "m-1"), ("", "-LOG", "-W2F")),
    "FREQ": ("frequency", 1.4e9 * u.Hz, ("Hz", "kHz", "MHz", "GHz"), ("", "-LOG", "-W2F", "-V2F")),
    "ENER": ("energy", 2 * u.keV, ("eV", "keV", "MeV", "J"), ("", "-LOG", "-W2F")),
    "VRAD": ("velocity", 3e5 * u.m / u.s, ("m/s", "km/s"), ("", "-W2F")),
    "VOPT": ("velocity", 3e5 * u.m / u.s, ("m/s", "km/s"), ("", "-F2W")),
    "VELO": ("velocity", 3e5 * u.m / u.s, ("m/s", "km/s"), ("", "-F2V")),
}
SKY_IN_CD = {"CDELT1": None, "CDELT2": None, "CD1_1": SKY["CDELT1"], "CD2_2": SKY["CDELT2"], "CDELT3": None}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("written") / "cube.fits"


def by_wcslib(cards):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return WCS(header(cards)).sub([3])


@st.composite
def axes(draw):
    name = draw(st.sampled_from(list(TYPES)))
    kind, usual, units, algorithms = TYPES[name]
    unit = draw(st.sampled_from(units))
    value = usual.to_value(unit) * draw(st.floats(0.5, 2))
    step = value * draw(st.floats(1e-4, 1e-2)) * draw(st.sampled_from([-1, 1]))
    cards = {"CTYPE3": name + draw(st.sampled_from(algorithms)), "CUNIT3": unit, "CRVAL3": value, "RESTFRQ": 1.42e9}
    steps = [{"CDELT3": step}, {"CDELT3": step / 4, "PC3_3": 4.0}, SKY_IN_CD | {"CD3_3": step}]
    return kind, cards | {"CRPIX3": draw(st.integers(-20, 40)) / 2} | draw(st.sampled_from(steps))


@SEEDED
@given(axes(), st.booleans())
def test_an_axis_in_cards_is_that_of_wcslib(path, axis, shouted):
    kind, cards = axis
    read = load(write_cube(path, **cards | {"CUNIT3": cards["CUNIT3"].upper()} if shouted else cards)).spectral
    assert (read.kind, read.unit) == (kind, u.Unit(cards["CUNIT3"]))
    wcs = by_wcslib(SKY | cards)
    edges = np.sort([wcs.wcs_pix2world(np.arange(6) + side, 0)[0] for side in (-0.5, 0.5)], axis=0)
    for ours, theirs in zip(
        (read.centers, read.lo, read.hi), (wcs.wcs_pix2world(np.arange(6), 0)[0], *edges), strict=True
    ):
        np.testing.assert_allclose(ours.si.value, theirs, rtol=1e-8)


@SEEDED
@given(axes())
def test_an_axis_survives_its_own_defaults_and_an_export(path, axis):
    opened = open_files(write_cube(path, **axis[1]))
    written = opened.prepare(Preparation()).spectral
    assert opened.prepare(opened.defaults).spectral.matches(written)
    cards, tables = SpectralGrid.of(written).wcs("")
    read = load(write_cube(path, VALUES, *tables, **cards)).spectral
    assert read.kind == written.kind
    np.testing.assert_allclose((read.centers - written.centers) / written.widths, 0, atol=0.01)


@SEEDED
@given(st.sampled_from(list(TYPES)), st.integers(0, 2**32), st.sampled_from([-1, 1]))
def test_an_axis_in_a_lookup_table(path, name, seed, direction):
    kind, usual, units, _ = TYPES[name]
    random = np.random.default_rng(seed)
    unit = str(random.choice(units))
    centers = (usual.to_value(unit) * (1 + np.cumsum(random.uniform(0.001, 0.1, 6))))[::direction]
    cards = {"CTYPE3": f"{name}-TAB", "CUNIT3": unit, "CRVAL3": 1.0, "CDELT3": 1.0, "CRPIX3": 1.0}
    lookup = table("WCS-TAB", COORDS=(centers[None], unit))
    read = load(write_cube(path, VALUES, lookup, PS3_0="WCS-TAB", PS3_1="COORDS", **cards)).spectral
    assert read.kind == kind
    np.testing.assert_allclose(read.centers.to_value(unit), centers, rtol=1e-12)


@pytest.mark.parametrize("name", ["VELO", "VELO-LSR", "VELO-HEL", "VELO-OBS", "FELO-HEL", "VELO-F2V"])
def test_the_conventions_of_aips_are_read_as_wcslib_reads_them(path, name):
    for code in (None, 1, 2, 4, 256, 257, 259):
        cards = {"CTYPE3": name, "CUNIT3": "m/s", "CRVAL3": 1e4, "CDELT3": 1e3, "RESTFRQ": 1.42e9, "VELREF": code}
        read, wcs = load(write_cube(path, **cards)).observation, by_wcslib(SKY | cards).wcs
        assert read.velocity_type == wcs.ctype[0][:4], code
        assert read.spectral_frame == wcs.specsys or name == "VELO-F2V", code


def test_a_declared_unit_is_believed_before_a_type_that_contradicts_it(path):
    cube = load(write_cube(path, CUNIT3="cm-1"))
    assert (cube.spectral.kind, cube.spectral.centers[1]) == ("wavenumber", 5000 / u.cm)
    assert noted(cube, "Warning: axis 3 has the type WAVE")


# Each with whether it is a density along the spectral axis.
FLUXES = {
    "count": False,
    "erg / (s cm2)": False,
    "W / m2": False,
    "photon / (s cm2)": False,
    "Jy": True,
    "mJy": True,
    "MJy": True,
    "erg / (s cm2 Angstrom)": True,
    "W / (m2 um)": True,
    "W / (m2 Hz)": True,
    "photon / (s cm2 keV)": True,
}
SPELLINGS = [
    lambda unit: unit.to_string(),
    lambda unit: unit.to_string("fits"),
    lambda unit: unit.to_string("fits").replace("2", "**2").replace("-**2", "**(-2)") if unit.scale == 1 else str(unit),
    lambda unit: (
        f"{unit.scale:g} " + "*".join(f"{base}^{power}" for base, power in zip(unit.bases, unit.powers, strict=True))
    ),
]


@st.composite
def units(draw):
    flux, sky = draw(st.sampled_from(list(FLUXES))), draw(st.sampled_from(["", "pix", "sr", "arcsec2", "beam"]))
    unit = u.Unit(draw(st.sampled_from([1, 1e-17])) * u.Unit(flux) / u.Unit(sky))
    return unit, FLUXES[flux], sky not in ("", "pix")


@SEEDED
@given(units(), st.sampled_from(SPELLINGS))
def test_binning_keeps_the_flux_in_any_unit(path, written, spell):
    unit, density, surface = written
    cube = load(write_cube(path, BUNIT=spell(unit)), pixel=2, channel_width=6)
    assert (parse_unit(cube.unit), cube.density) == (unit, density)
    # A density is integrated over channels of 2 Å and then 6 Å, and a surface brightness over 1 and then 4 pixels.
    before, after = (
        VALUES.sum() * (2 if density else 1),
        cube.data.sum() * (6 if density else 1) * (4 if surface else 1),
    )
    assert after == pytest.approx(before, rel=1e-5)
    assert u.Unit(flux_unit(cube.unit, cube.spectral, density)) == unit * u.AA ** int(density)


@SEEDED
@given(units(), st.sampled_from([("ERR", 1), ("VAR", 2), ("IVAR", -2)]), st.sampled_from([1, 1e-3, 1e3]))
def test_noise_in_any_multiple_of_the_unit_gives_the_same_variance(path, written, kind, multiple):
    unit, (name, power) = written[0], kind
    own = u.Unit(multiple * unit) ** power
    noise = fits.ImageHDU(((VALUES.astype(float) * unit) ** power).to_value(own), header(BUNIT=str(own)), name=name)
    np.testing.assert_allclose(load(write_cube(path, VALUES, noise, BUNIT=str(unit))).variance, VALUES**2, rtol=1e-5)
