import csv
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from support.products import assert_same, assert_verified, axis, made_up, sky
from unweave.core.data.cube import Observation
from unweave.core.data.preparation import Preparation, Source
from unweave.core.data.spectral import SpectralAxis
from unweave.core.errors import InputError
from unweave.core.io.load import load
from unweave.core.products.export import export, planned_files
from unweave.core.separation.result import ParameterValue

AXES = {
    "linear energy": axis(np.linspace(0.5, 8, 13)),
    "logarithmic energy": axis(np.geomspace(0.5, 8, 13)),
    "uneven wavelength": axis(np.array([5, 5.1, 5.3, 5.4, 6, 7.5]), u.um, "wavelength"),
    "air": axis(np.linspace(6800, 7500, 9), u.AA, "air wavelength"),
    "falling velocity": axis(np.linspace(9, -3, 8), u.km / u.s, "velocity", rest_frequency=110.2 * u.GHz),
    "numbered": SpectralAxis.numbered(7),
}


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    result, cube = made_up()
    folder = tmp_path_factory.mktemp("export") / "données" / "new"
    return result, cube, folder, export(result, folder, cube=cube)


def test_files_stay_in_the_folder_and_are_those_planned(exported):
    result, cube, folder, written = exported
    assert sorted(written) == sorted(folder.iterdir()) == sorted(planned_files(result, folder, cube=cube))
    assert [path.name for path in written if path.name.startswith("map")] == [
        "map_0_Hα_N_II_l_été.fits",
        "map_1_SUM_A1_A9.fits",
        "map_2_日本語_x.fits",
    ]


def test_components_of_one_name_do_not_collide(tmp_path):
    result, _ = made_up(names=["a", "A", "a", "", "?", "x" * 500])
    assert len({path.name.lower() for path in export(result, tmp_path, products=["maps"])}) == 12
    assert len(Table.read(export(result, tmp_path, products=["spectra"])[0]).columns) == 3 + 6 * 4 + 2


def test_every_fits_file_passes_fitsverify(exported):
    checked = [path for path in exported[3] if path.suffix in (".fits", ".pha", ".rmf", ".arf")]
    assert len(checked) == 26
    for path in checked:
        assert_verified(path)


def test_a_map_has_its_values_sky_unit_and_provenance(exported):
    result, _, folder, _ = exported
    image, header = fits.getdata(folder / "map_1_SUM_A1_A9.fits", header=True)
    np.testing.assert_array_equal(image, result.maps[1])
    assert_same(WCS(header), result.wcs)
    assert (u.Unit(header["BUNIT"]), header["COMPNAME"], header["METHOD"]) == (u.count, "=SUM(A1:A9)", "sgmca")
    assert header["OBJECT"] == ("Nebuleuse d'Orion " * 6).strip()
    assert not any(key.startswith("CD1_") for key in header)
    corrected = fits.getdata(folder / "corrected_1_SUM_A1_A9.fits")
    np.testing.assert_allclose(corrected[2:], image[2:] / result.exposure[2:], rtol=1e-6)


def test_the_fitted_and_residual_cubes_add_up_to_the_data(exported):
    _, cube, folder, _ = exported
    fitted, residual = (fits.getdata(folder / f"{name}_cube.fits") for name in ("fitted", "residual"))
    np.testing.assert_allclose(fitted + residual, cube.data, atol=1e-4)
    assert np.nanstd(residual) == pytest.approx(1, abs=0.05)


def test_masked_voxels_have_no_residual(tmp_path):
    result, cube = made_up(observed_spectrum=None, observed_image=None)
    valid = np.isfinite(cube.data)
    valid[4, 9, 9] = False
    (path,) = export(result, tmp_path, products=["residual"], cube=replace(cube, valid=valid))
    np.testing.assert_array_equal(np.isfinite(fits.getdata(path)), valid)


@pytest.mark.parametrize("name", AXES)
def test_a_cube_keeps_any_spectral_axis(name, tmp_path):
    spectral = AXES[name]
    result, _ = made_up(spectral=spectral, wcs=None if name == "numbered" else sky())
    (path,) = export(result, tmp_path, products=["fitted"])
    with fits.open(path) as hdus:
        wcs = WCS(hdus[0].header, hdus, fix=False)
        world = wcs.wcs_pix2world(0, 0, np.arange(len(spectral)), 0)[2] * wcs.wcs.cunit[2]
    assert u.allclose(world, spectral.centers, atol=1e-9 * spectral.unit)
    reopened = load(path)
    part = "lo" if spectral.kind == "energy" else "centers"
    assert u.allclose(getattr(reopened.spectral, part), getattr(spectral, part), atol=1e-9 * spectral.unit)
    assert_verified(path)


def test_tables_hold_fluxes_errors_and_the_unconstrained_estimate(exported):
    result, _, folder, _ = exported
    table, name, flux = Table.read(folder / "spectra.ecsv"), "0 Hα + [N II] l'été", np.nansum(result.maps[0])
    assert (table["lo"].unit, table[name].unit) == (u.keV, u.count)
    np.testing.assert_allclose(table[name], result.spectra[0] * flux, rtol=1e-5)
    np.testing.assert_allclose(table[f"{name} unconstrained"], result.unconstrained_spectra[0] * flux, rtol=1e-5)
    np.testing.assert_allclose(table[f"{name} error"], 1e-3 * flux, rtol=1e-5)
    np.testing.assert_allclose(table["background"], result.background * (18 * 24 - 6))
    assert "correlated between channels" in " ".join(table.meta["comments"])
    assert "correlated between channels" in (folder / "spectra.txt").read_text("utf-8")
    plain = np.loadtxt(folder / "spectra.csv", delimiter=",", skiprows=1, encoding="utf-8")
    np.testing.assert_array_equal(plain.T, list(table.columns.values()))


@pytest.mark.parametrize("name", ["spectra.csv", "components.csv"])
def test_no_cell_is_a_formula(exported, name):
    with (exported[2] / name).open(encoding="utf-8", newline="") as file:
        texts = [c for row in csv.reader(file, quoting=csv.QUOTE_NONNUMERIC) for c in row if isinstance(c, str)]
    assert any("=SUM(A1:A9)" in text for text in texts)
    assert not any(text.lstrip().startswith(("=", "+", "-", "@")) for text in texts)


def test_a_pha_has_what_ogip_requires(exported):
    result, _, folder, _ = exported
    data, header = fits.getdata(folder / "spectrum_1_SUM_A1_A9.pha", "SPECTRUM", header=True)
    for key in ("TELESCOP", "INSTRUME", "FILTER", "AREASCAL", "BACKSCAL", "CORRSCAL", "CHANTYPE"):
        assert header[key]
    expected = {"BACKFILE": "none", "CORRFILE": "none", "POISSERR": False, "DETCHANS": 12, "EXPOSURE": 19039.5}
    expected |= {"HDUCLASS": "OGIP", "HDUCLAS1": "SPECTRUM", "HDUVERS": "1.2.1"}
    assert {key: header[key] for key in expected} == expected
    assert [data.columns[name].format for name in ("CHANNEL", "QUALITY", "GROUPING")] == ["J", "I", "I"]
    counts = result.unconstrained_spectra[1] * np.nansum(result.maps[1])
    np.testing.assert_allclose(data["RATE"] * header["EXPOSURE"], counts, rtol=1e-5)
    rmf, arf = fits.getdata(folder / header["RESPFILE"], "MATRIX"), fits.getdata(folder / header["ANCRFILE"])
    exposure = rmf["MATRIX"] * arf["SPECRESP"][:, None] / result.response.matrix
    np.testing.assert_allclose(exposure, exposure.mean(), rtol=1e-6)
    assert result.exposure.min() < exposure.mean() * result.exposure.max() < result.exposure.max()
    rmf, arf = fits.getdata(folder / "response.rmf", "MATRIX"), fits.getdata(folder / "response.arf")
    np.testing.assert_allclose(rmf["MATRIX"] * arf["SPECRESP"][:, None], result.response.matrix, rtol=1e-6)
    assert rmf["ENERG_LO"][0] > 0


def test_a_pha_runs_up_in_energy_when_the_cube_runs_down(tmp_path):
    result, _ = made_up(names=["a"], spectral=axis(np.linspace(8000, 500, 13), u.eV), observation=Observation())
    export(result, tmp_path, products=["pha"])
    np.testing.assert_allclose(
        fits.getdata(tmp_path / "response.rmf", "EBOUNDS")["E_MIN"], np.linspace(0.5, 8, 13)[:-1]
    )
    data, header = fits.getdata(tmp_path / "constrained_0_a.pha", header=True)
    np.testing.assert_allclose(data["RATE"] / data["RATE"].sum(), result.spectra[0, ::-1])
    assert "exposure is unknown" in " ".join(header["COMMENT"])


@pytest.mark.parametrize(
    ("changes", "products", "message"),
    [
        ({"response": None}, ["pha"], "--arf"),
        ({"unit": "erg/s"}, ["pha"], "counts on an energy axis"),
        ({}, ["residual"], "from an array"),
        ({}, ["mpas"], "no product 'mpas'"),
        ({}, [], "Nothing was chosen"),
    ],
)
def test_what_cannot_be_made_is_refused(changes, products, message, tmp_path):
    with pytest.raises(InputError, match=message):
        export(made_up(**changes)[0], tmp_path / "out", products=products)
    assert not list(tmp_path.iterdir())


def test_another_cube_is_refused(tmp_path):
    result, cube = made_up()
    for other in (replace(cube, data=cube.data[:, ::-1, ::-1]), replace(cube, wcs=sky(turn=21))):
        with pytest.raises(InputError, match="no longer gives the cube"):
            export(result, tmp_path, cube=other)


def test_one_file_in_the_way_stops_all(tmp_path):
    result, _ = made_up()
    (tmp_path / "components.csv").write_text("mine")
    with pytest.raises(InputError, match=r"components\.csv already exists"):
        export(result, tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    export(result, tmp_path, products=["summary"], overwrite=True)
    assert "photon_index" in (tmp_path / "components.csv").read_text("utf-8")


def test_a_failure_half_way_leaves_nothing(tmp_path):
    result, cube = made_up()
    with pytest.raises(InputError, match=r"(?i)region"):
        export(result, tmp_path / "a" / "b", products=["maps", "spectra"], region="image; circle(900,900,2)", cube=cube)
    assert not list(tmp_path.iterdir())


def test_the_response_that_a_cube_was_read_with_is_never_replaced(tmp_path):
    result, cube = made_up()
    (own := tmp_path / "response.rmf").write_text("mine")
    source = Source(files=("obs.fits",), preparation=Preparation(rmf=(str(own),)))
    with pytest.raises(InputError, match="one of the inputs"):
        export(result, tmp_path, products=["pha"], cube=replace(cube, source=source), overwrite=True)
    assert own.read_text() == "mine"


def test_channels_that_moved_by_a_few_km_s_are_another_cube(tmp_path):
    edges = 1420e6 + 1e3 * np.arange(13)
    result, cube = made_up(spectral=axis(edges, u.Hz, "frequency"))
    with pytest.raises(InputError, match="channels have changed"):
        export(result, tmp_path, cube=replace(cube, spectral=axis(edges + 2e4, u.Hz, "frequency")))


def test_a_parameter_cannot_take_another_column_of_the_summary(tmp_path):
    result, _ = made_up(names=["a"], unit="")
    parameters = tuple(ParameterValue(name=name, value=-1.5) for name in ("index", "flux"))
    result = replace(result, components=(result.components[0].changed(parameters=parameters),))
    with export(result, tmp_path, products=["summary"])[0].open(encoding="utf-8", newline="") as file:
        row = next(csv.DictReader(file, quoting=csv.QUOTE_NONNUMERIC))
    assert (row["index"], row["model_index"], row["model_flux"]) == (0, -1.5, -1.5)
    assert row["flux"] == pytest.approx(np.nansum(result.maps[0]))
