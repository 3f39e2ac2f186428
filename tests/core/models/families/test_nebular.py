from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from scipy.special import ndtr

from support.galaxy import starlight, templates, write_templates
from unweave.core import InputError, family_model, load
from unweave.core.data.cube import Cube
from unweave.core.data.spectral import SpectralAxis
from unweave.core.models.families.nebular_lines import LINES
from unweave.core.models.library import resolve
from unweave.core.models.reference import FamilySpec
from unweave.core.models.storage import model_from_bytes, model_to_bytes
from unweave.core.notes import typed

LIGHT = 299_792.458
BLOB = np.exp(-np.sum((np.mgrid[:8, :8] - 3.5) ** 2, axis=0) / 8)
# In vacuum, with their fluxes.
STAR_FORMING = {3727.09: 0.5, 3729.88: 0.7, 4862.68: 0.3, 4960.30: 0.067, 5008.24: 0.2, 6549.86: 0.1, 6564.61: 1}
STAR_FORMING |= {6585.27: 0.3, 6718.29: 0.2, 6732.67: 0.15}
SEYFERT = {4862.68: 0.3, 4960.30: 1, 5008.24: 3, 6549.86: 0.6, 6564.61: 1, 6585.27: 1.8, 6718.29: 0.5, 6732.67: 0.5}


def cube_of(spectrum, axis, unit="erg/s/cm2/Angstrom"):
    data = spectrum[:, None, None] * BLOB + np.random.default_rng(0).standard_normal((len(spectrum), 8, 8))
    return Cube(data, np.ones((1, 8, 8), bool), axis, unit=unit, density=True)


def gas(lines, redshift, first, last, step=1.25, sigma=80, kind="wavelength"):
    """Lines of up to 300 times the noise on a sloping continuum. A wavelength in air is 1.000277 times shorter."""
    edges = np.arange(first, last, step)
    centres = np.array(list(lines)) * (1 + redshift) / (1.000277 if kind == "air wavelength" else 1)
    amounts = np.diff(ndtr((edges[:, None] - centres) / (centres * sigma / LIGHT)), axis=0) @ list(lines.values())
    spectrum = 300 * amounts + np.linspace(8, 4, len(amounts))
    return cube_of(spectrum, SpectralAxis.from_edges(edges[:-1], edges[1:], u.AA, kind))


def readings(model, cube):
    spectrum = cube.data.sum(axis=(1, 2)) / BLOB.sum() - np.linspace(8, 4, len(cube.data))
    return {one.name: one.value for one in model.parameters_at(model.project(spectrum).coordinates)}


@pytest.mark.parametrize(
    ("lines", "redshift", "band", "first"),
    [
        (STAR_FORMING, 0.0, (4750, 9350), "Halpha"),
        (STAR_FORMING, 0.31, (4750, 9350), "Halpha"),
        (STAR_FORMING, 0.72, (4750, 9350), "Hbeta"),
        (STAR_FORMING, 1.2, (4750, 9350), "OII_3729"),
        (SEYFERT, 0.04, (6750, 6900), "Halpha"),
        (SEYFERT, 2.3, (15500, 17000, 2.0), "Hbeta"),
        ({21661.2: 1, 21218.3: 0.6, 20586.9: 0.3}, 0.005, (20000, 24000, 2.5), "Brgamma"),
    ],
)
def test_the_redshift_is_found(lines, redshift, band, first):
    model = family_model("nebular", gas(lines, redshift, *band))
    own = model.info.parameters[0]
    assert LIGHT * abs((own.lo + own.hi) / 2 - redshift) / (1 + redshift) < 60
    assert model.terms.mapped[0] == first
    assert [note.severity for note in typed(model.info.notes)] == ["info"]


@pytest.mark.parametrize("kind", ["wavelength", "air wavelength"])
def test_ratios_leave_out_the_weak_line_of_a_doublet_in_air_or_vacuum(kind):
    cube = gas(SEYFERT, 0.02, 4900, 7000, kind=kind)
    found = readings(family_model("nebular", cube), cube)
    assert found["redshift"] == pytest.approx(0.02, abs=3 / LIGHT)
    assert found["sigma"] == pytest.approx(80, abs=2)
    ratios = [found[f"{name}/Halpha"] for name in ("Hbeta", "OIII_5007", "NII_6583", "OI_6300")]
    assert ratios == pytest.approx([0.3, 3, 1.8, 0], abs=0.03)


def test_a_ratio_is_one_of_fluxes_in_a_cube_of_jansky():
    flat = gas({4862.68: 0.3, 6564.61: 1}, 0.0, 4800, 6600)
    per_hertz = (flat.spectral.centers.value / 6000) ** 2
    cube = replace(flat, data=flat.data * per_hertz[:, None, None], unit="Jy")
    model = family_model("nebular:Halpha+Hbeta", cube)
    spectrum = (flat.data.sum(axis=(1, 2)) / BLOB.sum() - np.linspace(8, 4, len(per_hertz))) * per_hertz
    assert model.parameters_at(model.project(spectrum).coordinates)[-1].value == pytest.approx(0.3, abs=0.01)


def test_hydrogen_lies_where_rydbergs_formula_puts_it():
    levels = {"Halpha": (2, 3), "Hbeta": (2, 4), "Hgamma": (2, 5), "Hdelta": (2, 6), "Hepsilon": (2, 7)}
    levels |= {"Paalpha": (3, 4), "Pabeta": (3, 5), "Pagamma": (3, 6), "Padelta": (3, 7)}
    levels |= {"Bralpha": (4, 5), "Brbeta": (4, 6), "Brgamma": (4, 7)}
    for name, (lower, upper) in levels.items():
        assert LINES[name][0] == pytest.approx(1e10 / 10_967_758.3 / (lower**-2 - upper**-2), rel=2e-5)


def test_a_lone_line_is_taken_for_h_alpha_with_a_warning():
    model = family_model("nebular", gas({6564.61: 1}, 0.05, 6800, 7000))
    assert model.terms.mapped[0] == "Halpha"
    assert typed(model.info.notes)[0].severity == "warning"


@pytest.mark.parametrize(
    ("text", "lines", "words"),
    [
        ("nebular:redshift=0.12:0.125", SEYFERT, "No nebular line is in the cube's band"),
        ("nebular:Halpha+SII_6716", SEYFERT, "SII_6716 is not in the cube's band"),
        ("nebular:Halpha+Ha", SEYFERT, "has no line 'Ha'"),
        ("nebular:Hbeta=0:1", SEYFERT, "Hbeta has no ratio"),
        ("nebular:method=paper", SEYFERT, "not trained"),
        ("nebular", {5000: 1}, "No emission line stands out"),
    ],
)
def test_what_cannot_work_is_refused(text, lines, words):
    with pytest.raises(InputError, match=words):
        family_model(text, gas(lines, 0.04, 6750, 6900))


def test_bands_of_dust_are_not_taken_for_distant_lines(data):
    with pytest.raises(InputError, match="at no redshift"):
        family_model("nebular", load(data / "ifu/spitzer_ngc7023.fits"))


def test_a_wider_band_brings_its_further_lines():
    model = family_model("nebular", gas(SEYFERT, 0.04, 6750, 6900))
    ref = model.ref.changed(family=FamilySpec(family="nebular"))
    assert "SII_6716" in resolve(ref, gas(SEYFERT, 0.04, 6750, 7100), {model.digest: model}).terms.mapped


def stars(redshift, sigma, first=4900, last=5600):
    lo = np.arange(first, last, 1.25)
    spectrum = 60 * starlight(np.array([lo, lo + 1.25]), np.array([0.2, 0.1, 0.7]) @ templates(), redshift, sigma)
    spectrum *= np.exp((lo - first) / 2000)  # as dust would redden it
    return spectrum, cube_of(spectrum, SpectralAxis.from_edges(lo, lo + 1.25, u.AA, "wavelength"))


def test_stars_find_their_own_redshift_and_dispersion_without_gas(tmp_path):
    spectrum, cube = stars(0.043, 150)
    path = write_templates(tmp_path / "stars.csv")
    model = model_from_bytes(model_to_bytes(family_model(f"stars:{path}", cube)))
    path.unlink()
    found = model.project(spectrum)
    redshift, sigma = (one.value for one in model.parameters_at(found.coordinates)[:2])
    assert found.angle < 2e-3
    assert (LIGHT * redshift, sigma) == pytest.approx((LIGHT * 0.043, np.hypot(150, 50)), abs=4)


@pytest.mark.parametrize(
    ("band", "more", "words"),
    [((4000, 7500), "", "At no redshift"), ((4900, 5600), ",redshift=0.1:0.101", "does not cover"),
     ((4900, 5600), ",mixture=1;2", "mixture does not fit")],
)  # fmt: skip
def test_stars_refuse_templates_that_cannot_serve(tmp_path, band, more, words):
    with pytest.raises(InputError, match=words):
        family_model(f"stars:{write_templates(tmp_path / 'stars.csv')}{more}", stars(0.0, 100, *band)[1])
