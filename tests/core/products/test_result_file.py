import gzip
import json
from dataclasses import fields, replace

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS, Sip

from support.products import assert_same, assert_verified, axis, made_up, sky, with_points
from unweave.core.data.cube import Observation
from unweave.core.data.preparation import Source
from unweave.core.data.spectral import SpectralAxis
from unweave.core.errors import InputError
from unweave.core.notes import Note, warning
from unweave.core.products.locate import is_result
from unweave.core.products.recipe_file import load_recipe, save_recipe
from unweave.core.products.result_file import load_result, save_result
from unweave.core.products.session import renamed

BARE = dict.fromkeys(("background", "wcs", "response", "exposure", "spectra_error", "observed_image"))
KINDS = {
    "x-ray": {},
    "array": {"spectral": SpectralAxis.numbered(9), "unit": "", "observation": Observation(), "names": [""], **BARE},
    "radio": {
        "spectral": axis(np.linspace(9, -3, 8), u.km / u.s, "velocity", rest_frequency=110.2 * u.GHz),
        "unit": "Jy/beam",
        "density": True,
        "wcs": sky("galactic"),
        "observation": Observation(beam=(0.01, 0.005, 30.0), date="14/08/99"),
    },
    "optical": {
        "spectral": axis(np.geomspace(6800, 7500, 11), u.AA, "air wavelength"),
        "unit": "10**(-20)*erg/s/cm**2/Angstrom",
        "density": True,
        "wcs": sky("FK5"),
    },
}


@pytest.fixture
def saved(tmp_path):
    result, _ = made_up()
    save_result(result, tmp_path / "r.fits")
    return result, tmp_path / "r.fits"


@pytest.mark.parametrize("kind", KINDS)
def test_a_result_reopens_whole(kind, tmp_path):
    result, _ = made_up(**KINDS[kind])
    save_result(result, tmp_path / "résultat.fits")
    assert_same(load_result(tmp_path / "résultat.fits"), result)


def test_a_distorted_sky_and_a_long_recipe_survive(tmp_path):
    wcs = sky()
    wcs.wcs.ctype = ["RA---TAN-SIP", "DEC--TAN-SIP"]
    wcs.sip = Sip(np.diag([0, 1e-4, 0]), np.diag([0, -2e-4, 0]), None, None, wcs.wcs.crpix)
    result, _ = made_up(wcs=wcs, spectral=axis(np.linspace(0.5, 8, 4001)), notes=(" " * 9000, "a b" * 5000))
    save_result(result, tmp_path / "r.fits")
    assert_same(load_result(tmp_path / "r.fits"), result)
    assert_verified(tmp_path / "r.fits")


def test_the_round_trip_covers_every_field(saved):
    images = ("maps_error", "significance", "deconvolved_maps", "deconvolved_error")
    result = replace(with_points(saved[0]), **{name: saved[0].maps / k for k, name in enumerate(images, 2)})
    save_result(result, saved[1], overwrite=True)
    assert_same(load_result(saved[1]), result)
    unset = [field.name for field in fields(result) if getattr(result, field.name) is None]
    assert set(unset) <= {"error_model"}  # only a fit makes one: see test_measure.py


@pytest.mark.parametrize("kind", KINDS)
def test_fitsverify_finds_nothing(kind, tmp_path):
    save_result(made_up(**KINDS[kind])[0], tmp_path / "r.fits")
    assert_verified(tmp_path / "r.fits")


def test_the_layout_that_scripts_rely_on(saved):
    result, path = saved
    with fits.open(path) as hdus:
        assert hdus[0].header["UWRESULT"] == 2
        assert hdus[1].name == "MAPS"
        for name, maps in (("MAPS", result.maps), ("DENOISED", result.denoised_maps)):
            np.testing.assert_array_equal(hdus[name].data, maps)
            assert u.Unit(hdus[name].header["BUNIT"]) == u.count
            assert_same(WCS(hdus[name].header).celestial, result.wcs)
        np.testing.assert_array_equal(hdus["SPECTRA"].data, result.spectra)
        np.testing.assert_array_equal(hdus["BACKGROUND"].data, result.background)
        assert [(c.name, c.unit) for c in hdus["CHANNELS"].columns] == [(n, "keV") for n in ("CENTER", "LO", "HI")]
        assert hdus["COMPONENTS"].data["NAME"][0] == "Halpha + [N II] l'ete"
        assert list(hdus["COMPONENTS"].data["MODEL"]) == ["power law e", "", ""]
        row = hdus["PARAMETERS"].data[1]
        assert (row["COMPONENT"], row["NAME"], row["VALUE"], row["UNIT"]) == (0, "nh", 1.1, "1e22 cm-2")
        assert json.loads("".join(hdus["RECIPE"].data["JSON"]))["components"][0]["name"] == "Hα + [N II] l'été"
        assert hdus["CORRECTED"].data[1, 5, 7] == pytest.approx(result.maps[1, 5, 7] / result.exposure[5, 7])
        assert u.Unit(hdus["CORRECTED"].header["BUNIT"]) == u.count / u.s


def test_other_programs_can_read_the_points_and_outliers(saved):
    result, path = with_points(saved[0]), saved[1]
    save_result(result, path, overwrite=True)
    assert_verified(path)
    points = Table.read(path, "POINTS")
    assert (list(points["X"]), list(points["Y"]), points["FLUX"].unit) == ([15.25, 4.0], [9.5, 12.75], u.count)
    np.testing.assert_allclose(points["FLUX"], [900, 300])
    np.testing.assert_allclose([points["RA"], points["DEC"]], sky().all_pix2world(points["X"], points["Y"], 0))
    np.testing.assert_allclose(fits.getdata(path, "POINT_SPECTRA").sum(axis=1), [900, 300])
    assert [tuple(row) for row in Table.read(path, "OUTLIERS")["CHANNEL", "Y", "X"]] == [(3, 5, 20), (7, 16, 2)]


def test_notes_keep_their_codes_and_severities_through_a_file_and_a_new_name(tmp_path):
    notes = (Note("Component 0 is odd.", "odd", "caution"), warning("Beware.", "rare"), "Verdict: fine.")
    result, _ = made_up(["Component 0"], notes=notes)
    save_result(renamed(result, {0: "Nebula"}), tmp_path / "r.fits")
    assert [(note, note.code, note.severity) for note in load_result(tmp_path / "r.fits").notes] == [
        ("Nebula is odd.", "odd", "caution"),
        ("Warning: Beware.", "rare", "warning"),
        ("Verdict: fine.", "verdict", "info"),
    ]


def test_errors_are_in_the_tables_without_simulations(tmp_path):
    result, _ = made_up(["a"])
    (one,) = result.components
    one = one.changed(flux_error=4.5, parameters=[p.changed(error=0.25) for p in one.parameters])
    save_result(replace(result, components=(one,)), tmp_path / "r.fits")
    assert list(fits.getdata(tmp_path / "r.fits", "COMPONENTS")["FLUX_ERROR"]) == [4.5]
    assert list(fits.getdata(tmp_path / "r.fits", "PARAMETERS")["ERROR"]) == [0.25, 0.25]


def test_a_file_cut_anywhere_is_refused(saved):
    _, path = saved
    raw = path.read_bytes()
    with fits.open(path) as hdus:
        boundaries = [hdus.fileinfo(index)["hdrLoc"] for index in range(len(hdus))]
    for size in [*boundaries, *range(100, len(raw) - 2880, 9973)]:
        path.write_bytes(raw[:size])
        with pytest.raises(InputError, match=r"damaged|not an Unweave result"):
            load_result(path)


def test_a_name_that_ends_in_gz_is_compressed(saved):
    result, plain = saved
    save_result(result, path := plain.with_suffix(".fits.gz"))
    assert gzip.decompress(path.read_bytes()).startswith(b"SIMPLE")
    assert_same(load_result(path), result)
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(InputError, match="damaged"):
        load_result(path)


def test_a_changed_byte_is_noticed(saved):
    _, path = saved
    with fits.open(path) as hdus:
        place = hdus.fileinfo(1)["datLoc"] + 1000
    raw = bytearray(path.read_bytes())
    raw[place] ^= 1
    path.write_bytes(raw)
    with pytest.raises(InputError, match="damaged"):
        load_result(path)


def test_a_newer_format_is_refused(saved):
    fits.setval(saved[1], "UWRESULT", value=3)
    assert is_result(saved[1])
    with pytest.raises(InputError, match="newer Unweave"):
        load_result(saved[1])


def test_other_files_are_no_results(tmp_path):
    fits.writeto(tmp_path / "image.fits", np.zeros((2, 2)))
    for path in (tmp_path / "image.fits", tmp_path / "absent.fits", tmp_path):
        assert not is_result(path)
        with pytest.raises(InputError):
            load_result(path)


def test_nothing_is_overwritten_unasked_and_an_input_never(saved):
    result, path = saved
    before = path.read_bytes()
    with pytest.raises(InputError, match="already exists"):
        save_result(result, path)
    reading, _ = made_up(recipe=result.recipe.changed(source=Source(files=(str(path),))))
    with pytest.raises(InputError, match="one of the inputs"):
        save_result(reading, path, overwrite=True)
    assert path.read_bytes() == before


def test_a_failed_write_leaves_the_old_file(saved, monkeypatch):
    def fill_the_disk(_, file, **__):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    result, path = saved
    before = path.read_bytes()
    monkeypatch.setattr(fits.HDUList, "writeto", fill_the_disk)
    with pytest.raises(InputError, match="No space left"):
        save_result(result, path, overwrite=True)
    assert (list(path.parent.iterdir()), path.read_bytes()) == ([path], before)


def test_a_recipe_file_reopens(tmp_path):
    recipe = made_up()[0].recipe.changed(source=Source(files=("/données/caf\udce9.fits",)))
    save_recipe(recipe, tmp_path / "r.json")
    assert load_recipe(tmp_path / "r.json") == recipe
    text = (tmp_path / "r.json").read_text("utf-8")
    assert "Hα" in text
    for encoding in ("utf-8-sig", "utf-16"):
        (tmp_path / "r.json").write_text(text, encoding, newline="\r\n")
        assert load_recipe(tmp_path / "r.json") == recipe


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "neither a recipe"),
        (b"\xff\xfe\0", "neither a recipe"),
        (b"[1]", "neither a recipe"),
        (b'{"components": [', "not valid JSON.*line 1"),
        (b'{"components": [{"name": "a"}], "version": 3}', "newer Unweave"),
        (b'{"components": [{"name": "a"}], "settings": {"sead": 1}}', "settings.sead"),
        (b'{"components": []}', "components"),
        (b'{"settings": {"seed": 1}, "components": [{"name": "a"}], "settings": {}}', '"settings" twice'),
        (b'// mine\n{"components": [{"name": "a"}]}', "not valid JSON.*line 1"),
        ('{"components": [{"name": "Nébuleuse"}]}'.encode("cp1252"), "Save it as UTF-8"),
    ],
)
def test_a_bad_recipe_is_explained(content, message, tmp_path):
    (tmp_path / "r.json").write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_recipe(tmp_path / "r.json")
