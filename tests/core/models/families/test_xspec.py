from dataclasses import replace

import numpy as np
import pytest

from support.instruments import blank, mekal, spectrum_of, write_table
from unweave.core import InputError, family_model, separate
from unweave.core.models.families.catalogue import build_family
from unweave.core.models.text import parse_family

FINE = np.linspace(0.25, 12, 471)
EDGES = np.arange(1.0, 7.1, 0.5)
CUBE = blank(EDGES, "keV", "energy")


def ramp(a, b):
    """Linear in a and in log b, so that XSPEC's interpolation is exact."""
    return a * np.diff(FINE) + np.log(b) * np.diff(FINE**2)


@pytest.fixture
def ramps(tmp_path):
    grids, extra = {"a": np.array([1.0, 2, 4]), "Big B": np.array([1.0, 10])}, [("Fe", lambda a, b: np.diff(FINE**3))]
    return write_table(tmp_path / "r.mod", grids, FINE, ramp, added=extra, log=["Big B"], order=slice(None, None, -1))


def test_interpolation_additive_parameters_and_redshift(ramps):
    found = spectrum_of(f"table:{ramps}", CUBE, a=2.7, Big_B=3, Fe=0.5, abundance=3, nh=0, redshift=0.5)
    rest = 1.5 * EDGES
    assert found == pytest.approx(np.diff(2.7 * rest + np.log(3) * rest**2 + 1.5 * rest**3) / 1.5, rel=1e-5)


def test_default_ranges_come_from_the_table(ramps):
    family = build_family(parse_family(f"table:{ramps},fe=0:2"), CUBE)
    assert [(p.name, p.lo, p.hi) for p in family.free] == [
        ("a", 1, 4),
        ("Big_B", 1, 10),
        ("Fe", 0, 2),
        ("nh", 0.01, 10),
    ]
    for ranges, message in (
        ("a=0:2", "within 1 to 4"),
        ("abundance=1:2,redshift=0:1", "Up to 4"),
        ("maps=Si", "has Fe"),
    ):
        with pytest.raises(InputError, match=message):
            build_family(parse_family(f"table:{ramps},{ranges}"), CUBE)


def test_an_additive_parameter_is_a_term_with_a_map_of_its_own(ramps):
    abundance = np.linspace(0.2, 3, 144).reshape(12, 12)
    iron = np.multiply.outer(np.diff(EDGES**3), abundance)
    sky = np.diff(2 * EDGES + np.log(3) * EDGES**2)[:, None, None] + iron
    values = sky + np.random.default_rng(0).normal(0, 0.05, sky.shape)
    cube = replace(CUBE, data=values, valid=np.ones((1, 12, 12), bool))
    model = family_model(f"table:{ramps},maps=all,a=2,nh=0", cube)
    (found,) = separate(cube, 1, models=[model]).line_maps
    assert found.name == "Fe" and found.values == pytest.approx(iron.sum(axis=0), abs=5 * found.error.max())
    assert found.values.sum() == pytest.approx(iron.sum(), rel=0.01)


def test_a_multiplicative_table_multiplies_and_is_one_outside(ramps, tmp_path):
    grid, edges = {"f": np.array([0.0, 1])}, np.linspace(0.5, 3, 6)
    path = write_table(tmp_path / "m.mod", grid, edges, lambda f: np.full(5, 1 - f), additive=False)
    ratio = spectrum_of(f"powerlaw:mtable={path}", CUBE, m_f=0.3) / spectrum_of("powerlaw", CUBE)
    assert ratio == pytest.approx(np.where(EDGES[1:] <= 3, 0.7, 1))
    for text, message in ((f"table:{path}", "multiplicative table"), (f"powerlaw:mtable={ramps}", "additive table")):
        with pytest.raises(InputError, match=message):
            build_family(parse_family(text), CUBE)


def test_damaged_tables_and_other_bands_are_refused(ramps):
    with pytest.raises(InputError, match="do not overlap"):
        build_family(parse_family(f"table:{ramps}"), blank(EDGES + 20, "keV", "energy"))
    whole = ramps.read_bytes()
    for content in (b"", b"text", whole[:2880], whole[:-9000]):
        ramps.write_bytes(content)
        with pytest.raises(InputError, match="not a whole XSPEC table"):
            parse_family(f"table:{ramps}")


def test_tables_written_by_xspec(data):
    found, wanted = spectrum_of(f"table:{data}/tables/testpo.mod", CUBE, index=2, nh=0), -np.diff(1 / EDGES)
    assert found == pytest.approx(wanted, rel=2e-3)
    edges, photons, kt = mekal(data, 2, 0.5)
    found = spectrum_of(f"table:{data}/tables/mekal_cie.fits", CUBE, kT=kt, abundance=0.5, nh=0)
    assert found == pytest.approx(np.diff(np.interp(EDGES, edges[1:], np.cumsum(photons))), rel=1e-4)
    covered = spectrum_of(f"powerlaw:mtable={data}/tables/testpcfabs.mod", CUBE, m_nH=100, m_fract=0.4)
    assert (covered / spectrum_of("powerlaw", CUBE))[:2] == pytest.approx(0.6, rel=1e-3)


def test_a_bright_end_of_a_table_does_not_drown_the_band(tmp_path):
    edges = np.r_[np.geomspace(1e-5, 0.2, 20), FINE]
    path = write_table(tmp_path / "p.mod", {"g": np.array([2.0, 5])}, edges, lambda g: -np.diff(edges ** (1 - g)))
    assert spectrum_of(f"table:{path}", CUBE, g=5, nh=0) == pytest.approx(-np.diff(EDGES**-4), rel=1e-5)


def notes_of(text, cube=CUBE):
    return " ".join(build_family(parse_family(text), cube).notes)


def test_a_table_that_ends_inside_the_band_is_reported(ramps, tmp_path):
    assert "covers" not in notes_of(f"table:{ramps},redshift=0:0.5")
    assert "r.mod covers 0.25 to 6 keV at its redshifts" in notes_of(f"table:{ramps},redshift=0:1")
    grid, edges = {"f": np.array([0.0, 1])}, np.linspace(0.5, 3, 6)
    path = write_table(tmp_path / "m.mod", grid, edges, lambda f: np.full(5, 1 - f), additive=False)
    assert "m.mod covers 0.5 to 3 keV" in notes_of(f"powerlaw:mtable={path}")


def test_absorption_that_finds_no_room_is_reported(tmp_path):
    grids = dict.fromkeys("abcd", np.array([1.0, 2]))
    path = write_table(tmp_path / "four.mod", grids, FINE, lambda a, b, c, d: ramp(a * c, b * d))
    assert "no absorption" in notes_of(f"table:{path}")
    assert "no absorption" not in notes_of(f"table:{path},nh=0") + notes_of(f"table:{path},a=1,nh=0.1:1")
