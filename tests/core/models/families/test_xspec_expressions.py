import os
import sys
from importlib.util import find_spec

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import kv, ndtr

from support.instruments import blank, spectrum_of
from unweave.core import InputError, family_model
from unweave.core.models.families.catalogue import build_family
from unweave.core.models.families.xspec_library import xspec_library
from unweave.core.models.text import family_text, parse_family

needs_xspec = pytest.mark.skipif(
    find_spec("xspectrampoline") is None or "HEADAS" in os.environ,
    reason="needs the extra xspec with its own library: pip install xspectrampoline, and unset HEADAS",
)
EDGES = np.arange(1.0, 7.1, 0.25)
CUBE = blank(EDGES, "keV", "energy")


def test_without_the_package_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "xspectrampoline", None)
    with pytest.raises(InputError, match="pip install xspectrampoline"):
        parse_family("xspec:powerlaw")


@needs_xspec
def test_a_sum_has_relative_norms_and_a_convolution_reaches_beyond_the_band():
    values = {"PhoIndex": 2, "LineE": 6.4, "Sigma": 0.3, "norm_3": 0.1, "Redshift": 0.5}
    rest = 1.5 * EDGES
    expected = np.diff(-1 / rest + 0.1 * ndtr((rest - 6.4) / 0.3)) / 1.5
    assert spectrum_of("xspec:zashift(powerlaw+gaussian)", CUBE, **values) == pytest.approx(expected, rel=2e-3)


@needs_xspec
def test_absorbed_bremsstrahlung_agrees_with_the_built_in_family(ccd):
    theirs = spectrum_of("xspec:TBabs*bremss,abund=wilm", ccd, nH=1, kT=3)
    assert theirs == pytest.approx(spectrum_of("bremsstrahlung", ccd, nh=1, kt=3), rel=0.06)
    assert spectrum_of("xspec:TBabs*bremss", ccd, nH=1, kT=3)[0] < 0.7 * theirs[0]


@needs_xspec
def test_srcut_is_the_synchrotron_spectrum_of_electrons_with_an_exponential_cutoff():
    def flux(ratio):  # E⁻² exp(−E) electrons, each radiating x ∫ K_5/3 at x = ratio / E²
        def each(energy):
            x = ratio / energy**2
            return np.exp(-energy) / energy**2 * x * quad(lambda y: kv(5 / 3, y), x, np.inf)[0]

        return quad(each, 0.1, 60)[0]

    found = spectrum_of("xspec:srcut", CUBE, alpha=0.5, **{"break": 2.42e17})[[0, 7, 23]]
    middles = EDGES[[0, 7, 23]] + 0.125
    # Its break is the critical frequency of electrons at the cutoff, here 1 keV.
    expected = np.array([flux(energy) / energy for energy in middles])
    assert found / found[0] == pytest.approx(expected / expected[0], rel=0.05)


@needs_xspec
def test_a_model_is_trained_on_an_expression(ccd):
    model = family_model("xspec:tbabs*powerlaw,abund=wilm", ccd)
    found = model.project(spectrum_of("powerlaw", ccd, photon_index=2.3, nh=0.8))
    readings = {one.name: one.value for one in model.parameters_at(found.coordinates)}
    assert readings == pytest.approx({"nH": 0.8, "PhoIndex": 2.3}, rel=0.02)
    assert parse_family(family_text(model.info.family)) == model.info.family
    assert "xspectrampoline" not in sys.modules


@needs_xspec
def test_names_default_ranges_and_the_unabsorbed_spectrum():
    family = build_family(parse_family("xspec:phabs*(bremss+bbody)*edge"), CUBE)
    assert [p.name for p in family.free] == ["nH", "kT_2", "kT_3", "norm_3"]
    assert "edgeE = 7 keV" in family.notes[0]
    family = build_family(parse_family("xspec:phabs*powerlaw"), CUBE)
    assert family.unabsorbed({"nH": np.ones(1), "PhoIndex": np.full(1, 2.0)})[0] == pytest.approx(np.diff(-1 / EDGES))


@needs_xspec
@pytest.mark.parametrize("expression", ["apec", "tbabs*(powerlaw+mekal)", "tbabs*vnei", "zxipcf*powerlaw", "laor"])
def test_a_model_without_its_data_is_refused_each_time(expression):
    family = build_family(parse_family(f"xspec:{expression}"), CUBE)
    for _ in range(2):
        with pytest.raises(InputError, match=r"nstall HEASoft.*modelData"):
            family.spectra(np.zeros((1, len(family.free))))


@needs_xspec
@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("", "needs an expression"),
        ("tbabs", "emits nothing"),
        ("tbabs*po", "Did you mean .*powerlaw"),
        ("tbabs*(powerlaw", "missing at the end"),
        ("tbabs powerlaw", "out of place"),
        ("powerlaw;print(1)", "out of place"),
        ("2*powerlaw", "out of place"),
        ("powerlaw*bremss", "not multiplied"),
        ("tbabs+powerlaw", "only additive"),
        ("powerlaw*gsmooth", "must stand before"),
        ("pileup*powerlaw", "only XSPEC can do"),
        ("atable{x.mod}", "table:FILE"),
        ("(" * 500 + "powerlaw", "too long"),
        ("powerlaw,kT=1", "It has PhoIndex"),
    ],
)
def test_a_bad_expression_is_refused(expression, message):
    with pytest.raises(InputError, match=message):
        parse_family(f"xspec:{expression}")


@needs_xspec
def test_a_headas_without_the_library_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("HEADAS", str(tmp_path))
    with pytest.raises(InputError, match="unset HEADAS"):
        xspec_library()
