"""Absolute scales against XSPEC's own library, and wide bins against closed forms."""

import numpy as np
import pytest
from scipy.integrate import quad

from support.instruments import gamma_cube, mekal, spectrum_of, xray_cube
from unweave.core.models.families.catalogue import FAMILIES, build_family, default_family
from unweave.core.models.families.spectrometer import PhotonCounter, Spectrometer
from unweave.core.models.library import offered_families
from unweave.core.models.text import parse_family


def photons(text, **values):
    """In 0.5 to 8 keV, unabsorbed, for a norm of 1."""
    spec = parse_family(text)
    family = FAMILIES[spec.family].build(PhotonCounter(xray_cube(), np.geomspace(0.5, 8, 401)), spec.options)
    chosen = {p.name: np.array([float(values.get(p.name, p.lo))]) for p in family.parameters}
    return (family.unabsorbed or family.compute)(chosen).sum()


# From the model library of XSPEC 12.15 (HEASoft 6.35).
@pytest.mark.parametrize(
    ("family", "values", "xspec", "tolerance"),
    [
        ("powerlaw", {"photon_index": 2}, 1.875, 1e-5),
        ("cutoff-powerlaw", {"photon_index": 1.5, "cutoff": 4}, 1.38729, 1e-4),
        ("blackbody", {"kt": 0.8}, 22.5551, 1e-4),
        ("bremsstrahlung", {"kt": 1}, 0.77760, 0.015),
        ("bremsstrahlung", {"kt": 3}, 1.31199, 0.005),
        ("bremsstrahlung", {"kt": 10}, 1.47240, 0.005),
        ("line", {"centre": 6.4, "width": 0.1}, 1.0, 1e-5),
    ],
)
def test_a_norm_of_one_gives_xspecs_photons(family, values, xspec, tolerance):
    assert photons(family, **values) == pytest.approx(xspec, rel=tolerance)


def test_plasmas_have_xspecs_norm_also_at_a_redshift(data):
    table, (_, _, kt) = f"table:{data / 'tables/mekal_cie.fits'}", mekal(data, 4)
    for redshift, xspec in ((0, 0.579371), (0.5, 0.291049)):
        assert photons(table, kT=kt, redshift=redshift) == pytest.approx(xspec, rel=1e-4)
        assert photons("thermal", kt=kt, abundance=1, redshift=redshift) == pytest.approx(xspec, rel=0.06)


@pytest.mark.parametrize("index", [1.0, 2.7, 5.0])
def test_a_power_law_is_integrated_across_three_bins_a_decade(index):
    cube = gamma_cube(area=1)
    lo, hi = cube.response.energy_lo, cube.response.energy_hi
    exact = np.log(hi / lo) if index == 1 else (hi ** (1 - index) - lo ** (1 - index)) / (1 - index)
    assert spectrum_of("powerlaw", cube, photon_index=index) / exact == pytest.approx(1, rel=1e-4)
    in_tev = Spectrometer(cube).integrate(lambda x: x[None] ** -index)[0]
    assert in_tev / (exact * 1e9 ** (index - 1)) == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(
    ("family", "values", "density"),
    [
        ("cutoff-powerlaw", {"cutoff": 5e9}, lambda e: (1e9 * e) ** -2 * np.exp(-e / 5)),
        ("log-parabola", {"beta": 0.4}, lambda e: e ** (-2 - 0.4 * np.log(e))),
    ],
)
def test_curved_spectra_are_integrated_across_wide_bins(family, values, density):
    cube = gamma_cube(1, 21.5443, area=1)
    exact = [
        1e9 * quad(density, *ends, epsabs=0)[0]
        for ends in zip(cube.spectral.lo.value, cube.spectral.hi.value, strict=True)
    ]
    assert spectrum_of(family, cube, photon_index=2, **values) / exact == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("cube", [gamma_cube(), gamma_cube(10, 1000, "GeV")])
def test_default_ranges_suit_gamma_rays(cube):
    (index,) = build_family(parse_family("powerlaw"), cube).free
    assert index.lo <= 1.5 and index.hi >= 4.7
    _, cutoff = default_family(parse_family("cutoff-powerlaw"), cube).free
    assert cutoff.lo <= cube.response.energy_hi[0] and cutoff.hi >= cube.response.energy_hi[-1]
    assert [ref.name for _, ref in offered_families(cube)] == ["powerlaw", "line", "cutoff-powerlaw", "log-parabola"]
