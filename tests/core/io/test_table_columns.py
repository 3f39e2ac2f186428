"""A table's edges, errors and units are understood or asked about, and never taken for spectra."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from support.instruments import optical_cube
from support.observations import header, write
from unweave.core.errors import InputError
from unweave.core.io.spectra_table import read_spectra
from unweave.core.models.families.spectrometer import Spectrometer
from unweave.core.models.families.tabulated import read_library, template

EDGES = np.geomspace(0.5, 8, 31)
LO, HI = EDGES[:-1], EDGES[1:]
MIDDLE, HALF = (LO + HI) / 2, (HI - LO) / 2
SPECTRA = 100 * MIDDLE ** -np.linspace(1, 3, 40)[:, None]
ERRORS = 0.02 * SPECTRA
PAIRS = np.stack([SPECTRA, ERRORS], axis=1).reshape(80, 30)
NUMBERS = np.arange(1, 31)


def names(*stems):
    return " ".join(stem.format(i) for i in range(40) for stem in stems)


def saved(tmp_path, columns, heading="", comments="# "):
    np.savetxt(path := tmp_path / "set.txt", np.column_stack(columns), "%.6g", header=heading, comments=comments)
    return path


def assert_spectra(table, *, edges=True):
    np.testing.assert_allclose(table.spectra, SPECTRA, rtol=1e-5)
    np.testing.assert_allclose(table.axis, MIDDLE, rtol=1e-5)
    if edges:
        np.testing.assert_allclose(table.edges, [LO, HI], rtol=2e-5)


@pytest.mark.parametrize("channels", [None, 30])
@pytest.mark.parametrize(
    ("leading", "heading"),
    [
        ([LO, HI], ""),
        ([HI, LO], ""),
        ([NUMBERS, LO, HI], ""),
        ([MIDDLE, LO, HI], ""),
        ([LO, HI, MIDDLE], ""),
        ([MIDDLE, HALF], ""),
        ([MIDDLE, 2 * HALF], ""),
        ([LO, HI], "start stop " + names("m{}")),
        ([LO, HI], " ".join(f"col{i}" for i in range(42))),
        ([LO, HI], " ".join(map(str, range(42)))),
        ([MIDDLE, HALF], "x dx " + names("y{}")),
    ],
)
def test_columns_of_bins_are_no_spectra(tmp_path, leading, heading, channels):
    assert_spectra(read_spectra(saved(tmp_path, [*leading, *SPECTRA], heading, ""), channels=channels))


def test_bins_in_rows_and_in_an_array(tmp_path):
    assert_spectra(read_spectra(saved(tmp_path, np.vstack([LO, HI, SPECTRA]).T)))
    np.save(tmp_path / "set.npy", np.vstack([LO, HI, SPECTRA]).T)
    assert_spectra(read_spectra(tmp_path / "set.npy"))


def test_a_logarithmic_axis_beside_power_laws(tmp_path):
    path = saved(tmp_path, [MIDDLE, *SPECTRA])
    with pytest.raises(InputError, match=r"may be an axis.*columns=axis\+flux or columns=rows"):
        read_spectra(path)
    assert_spectra(read_spectra(path, channels=30), edges=False)
    assert read_spectra(path, columns="rows").spectra.shape == (30, 41)
    assert_spectra(read_spectra(saved(tmp_path, np.vstack([MIDDLE, SPECTRA]).T)), edges=False)


def test_spectra_that_only_look_like_bins_stay(tmp_path):
    shifted = np.exp(0.1 * np.add.outer(np.arange(12), np.arange(30)))
    assert read_spectra(saved(tmp_path, shifted.T)).spectra.shape == (12, 30)
    normalised = 1 - 0.01 * np.random.default_rng(0).random((3, 30))
    assert len(read_spectra(saved(tmp_path, [6500 + NUMBERS, *normalised])).spectra) == 3


@pytest.mark.parametrize(
    "stems", [("flux{}", "err{}"), ("s{}", "s{}_err"), ("F{}", "e_F{}"), ("spec{}", "ivar{}"), ("flux", "error")]
)
def test_errors_are_left_out_by_their_headings(tmp_path, stems):
    table = read_spectra(saved(tmp_path, [MIDDLE, *PAIRS], "energy (keV) " + names(*stems)))
    assert_spectra(table, edges=False)
    assert table.unit == "keV"
    assert any(note.startswith("Not taken as spectra") for note in table.notes)


def test_errors_without_an_axis_need_the_channels_or_the_user(tmp_path):
    path = saved(tmp_path, PAIRS, names("flux{}", "err{}"))
    with pytest.raises(InputError, match=r"columns=flux\+error"):
        read_spectra(path)
    for how in ({"channels": 30}, {"columns": "flux+error"}):
        np.testing.assert_allclose(read_spectra(path, **how).spectra, SPECTRA, rtol=1e-5)


@pytest.mark.parametrize(("leading", "roles"), [([MIDDLE], "axis"), ([LO, HI], "lo+hi"), ([MIDDLE, HALF], "axis+skip")])
def test_unnamed_errors_are_asked_about_and_the_answer_is_followed(tmp_path, leading, roles):
    path = saved(tmp_path, [*leading, *PAIRS])
    with pytest.raises(InputError, match="looks like the errors") as caught:
        read_spectra(path)
    assert f"columns={roles}+flux+error" in str(caught.value)
    assert_spectra(read_spectra(path, columns=f"{roles}+flux+error"), edges=roles == "lo+hi")
    assert len(read_spectra(path, columns=f"{roles}+flux").spectra) == 80


@pytest.mark.parametrize("columns", ["axis", "lo+flux", "axis+axis+flux", "axis+flux+error+skip", "wavelength+flux"])
def test_roles_that_do_not_fit_are_refused(tmp_path, columns):
    with pytest.raises(InputError, match="columns"):
        read_spectra(saved(tmp_path, [MIDDLE, *SPECTRA]), columns=columns)


def test_an_odd_column_beside_a_series_and_spectra_named_after_a_width(tmp_path):
    path = saved(tmp_path, [MIDDLE, 300 + NUMBERS, *SPECTRA], "energy area " + names("model{}"))
    assert_spectra(read_spectra(path), edges=False)
    assert_spectra(read_spectra(saved(tmp_path, [MIDDLE, *SPECTRA], "energy " + names("sigma{}"))), edges=False)


def test_spectra_one_below_another_are_refused(tmp_path):
    with pytest.raises(InputError, match="Values repeat in column energy"):
        read_spectra(saved(tmp_path, [np.tile(MIDDLE, 40), SPECTRA.ravel()], "energy flux"))


def qdp(*columns):
    return "".join(" ".join(f"{value:.6E}" for value in row) + "\n" for row in np.column_stack(columns))


@pytest.mark.parametrize(
    "text",
    [
        "READ SERR 1\n@model.pco\n!\n" + qdp(MIDDLE, HALF, *SPECTRA),
        " read serr 1 2\n!\n" + "NO NO NO NO\n".join(qdp(MIDDLE, HALF, each, 0.02 * each) for each in SPECTRA),
        "READ TERR 1\nREAD SERR 3\nskip on\n" + qdp(MIDDLE, HALF, -HALF, *SPECTRA[:2], ERRORS[1], *SPECTRA[2:]),
        "READ SERR 1\n"
        + "".join(f"{line[:129]} -\n{line[129:]}\n" for line in qdp(MIDDLE, HALF, *SPECTRA).splitlines()),
    ],
    ids=["models", "groups", "two-sided", "continued lines"],
)
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_xspecs_qdp(tmp_path, text, end):
    (tmp_path / "set.qdp").write_bytes(text.replace("\n", end).encode())
    assert_spectra(read_spectra(tmp_path / "set.qdp"))


@pytest.mark.parametrize("kind", ["ascii.ecsv", "ascii.ipac", "ascii.mrt", "fits"])
@pytest.mark.parametrize(("name", "unit"), [("wavelength", "nm"), ("x", "cm-1"), ("v", "km/s")])
def test_a_declared_unit_is_used(tmp_path, kind, name, unit):
    columns = {name: (600.0 + NUMBERS) * u.Unit(unit), "flux": SPECTRA[0] * u.Jy, "flux_err": ERRORS[0] * u.Jy}
    Table(columns).write(tmp_path / "table", format=kind)
    table = read_spectra(tmp_path / "table")
    np.testing.assert_allclose([table.axis, *table.spectra], [600 + NUMBERS, SPECTRA[0]], rtol=1e-6)
    assert u.Unit(table.unit) == u.Unit(unit)


ANGSTROM = np.arange(6800.0, 7500, 0.5)
FLUX = 1 + 5 * np.exp(-0.5 * ((ANGSTROM - 7100) / 4) ** 2)


def peak_of(path, **options):
    cube = optical_cube()
    family = template(Spectrometer(cube), {"file": str(path), **options})
    (spectrum,) = family.compute({"redshift": np.zeros(1), "sigma": np.ones(1)})
    return np.average(cube.spectral.centers.value, weights=spectrum - np.median(spectrum))


@pytest.mark.parametrize(
    ("columns", "heading"),
    [
        ([ANGSTROM, FLUX, 0.01 + 0 * FLUX], "wavelength flux error"),
        ([FLUX[::-1], ANGSTROM, FLUX], "sky wavelength flux"),
        ([ANGSTROM / 10, FLUX], "wavelength (nm) flux (erg / s)"),
        ([ANGSTROM / 10, FLUX], "wave flux\n[nm] [Jy]\n------"),
        ([1e8 / ANGSTROM, FLUX], "wavenumber[cm-1] flux"),
    ],
)
def test_a_template_is_its_flux_column_in_its_own_unit(tmp_path, columns, heading):
    expected = peak_of(saved(tmp_path, [ANGSTROM, FLUX]), medium="vacuum")
    medium = {} if "wavenumber" in heading else {"medium": "vacuum"}
    assert peak_of(saved(tmp_path, columns, heading), **medium) == pytest.approx(expected, abs=0.05)


def test_a_template_that_leaves_its_columns_or_its_unit_open_is_asked_about(tmp_path):
    path = saved(tmp_path, [ANGSTROM / 10, FLUX, 0.1 * FLUX])
    with pytest.raises(InputError, match=r"columns=axis\+flux\+error"):
        peak_of(path)
    with pytest.raises(InputError, match="unit=nm"):
        peak_of(path, columns="axis+flux+error")
    assert peak_of(path, columns="axis+flux+error", unit="nm") == pytest.approx(7100, abs=0.05)


def test_a_declared_medium_and_the_spectra_of_surveys(tmp_path):
    air, vacuum = (peak_of(saved(tmp_path, [ANGSTROM, FLUX], f"wave_{medium} flux")) for medium in ("air", "vac"))
    assert air - vacuum == pytest.approx(1.96, abs=0.03)
    Table({"flux": FLUX, "loglam": np.log10(ANGSTROM), "ivar": FLUX, "sky": FLUX[::-1]}).write(tmp_path / "sdss.fits")
    assert peak_of(tmp_path / "sdss.fits") == pytest.approx(vacuum, abs=0.01)
    write(tmp_path / "star.fits", fits.PrimaryHDU(FLUX, header(CRVAL1=6800.0, CDELT1=0.5, CRPIX1=1, AIRORVAC="air")))
    assert peak_of(tmp_path / "star.fits") == pytest.approx(air, abs=0.01)


def test_a_library_keeps_the_edges_that_its_file_gives(tmp_path):
    library = read_library({"file": str(saved(tmp_path, [LO, HI, *SPECTRA])), "unit": "keV"}, None)
    np.testing.assert_allclose([library.axis.lo.value, library.axis.hi.value], [LO, HI], rtol=1e-5)
