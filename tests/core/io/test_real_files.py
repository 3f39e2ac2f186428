"""Real observations and responses, against what astropy alone reads from them."""

import json
import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scipy.io import loadmat

from support.observations import noted, total
from unweave.core.errors import InputError
from unweave.core.io.load import load
from unweave.core.io.response_file import read_arf, read_rmf
from unweave.core.io.spectra_table import read_spectra

KINDS = {"WAVE": "wavelength", "AWAV": "air wavelength", "FREQ": "frequency", "ENER": "energy", None: "channel"}
REFUSED = {
    "rosat_hri_ctb109.fits.gz": "no usable energies",
    "astropy_random_groups.fits": "random groups",
    "casa_obs214.fits.gz": "single image",
    "xmm_0201903501_mos1_expmap.fits": "single image",
    "xmm_0404910601_mos1_expmap.fits": "single image",
    "sushi_truth.npz": "a cube has three axes",
}
EVENTS = {
    "chandra_msh1552_evt2.fits": lambda rows: rows["energy"] / 1000,
    "chandra_stingray_noenergy.fits": lambda rows: (rows["pi"] - 0.5) * 0.0146,
    "nustar_sun.evt": lambda rows: 1.62 + 0.04 * rows["PI"],
    "sixte_resolve.evt": lambda rows: rows["SIGNAL"],
    "xmm_0201903501_mos1_evts.fits": lambda rows: rows["PI"] / 1000,
    "xmm_0404910601_mos1_evts.fits": lambda rows: rows["PI"] / 1000,
    "xmm_0404910601_mos2_evts.fits": lambda rows: rows["PI"] / 1000,
}


def check_trait(path, expected):
    if expected["kind"] == "rmf":
        rmf = read_rmf(path)
        assert (list(rmf.matrix.shape), rmf.first_channel) == (expected["shape"], expected["first_channel_number"])
        np.testing.assert_allclose(np.arange(1, 25) @ rmf.matrix, expected["folded_ramp"], rtol=1e-6)
        return
    options = {}
    if expected["kind"] == "events":
        assert total(load(path, band=expected["band_keV"], background="none")) == expected["counts_in_band"]
        grid = expected["grid"]
        low, step = grid["e_low_edge_keV"], grid["e_step_keV"]
        steps = fits.getheader(path, 1)["TCDLT*"].values()
        pixel = grid["pixels_per_bin"] * 3600 * next(iter(steps))
        options = {"band": (low, low + 24 * step), "channel_width": step, "pixel": abs(pixel)}
    cube = load(path, **options)
    valid = np.broadcast_to(cube.valid, cube.shape)
    values = np.where(valid, cube.data, 0).astype(float)
    assert (list(cube.shape), (~valid).sum()) == (expected["shape"], expected["n_masked"])
    assert cube.spectral.kind == KINDS.get(expected["spectral_type"], expected["spectral_type"])
    assert cube.spectral.unit == (expected["spectral_unit"] or "")
    ends = [expected["first_channel"], expected["last_channel"]]
    np.testing.assert_allclose(cube.spectral.centers.value[[0, -1]], ends, rtol=1e-9)
    sums = [expected[key] for key in ("sum_valid", "first_plane_sum", "last_plane_sum")]
    np.testing.assert_allclose([values.sum(), values[0].sum(), values[-1].sum()], sums, rtol=1e-6)
    assert values[tuple(expected["probe"]["index"])] == expected["probe"]["value"]
    corners = cube.wcs.pixel_to_world([0, cube.shape[2] - 1], [0, cube.shape[1] - 1]).icrs
    sky = [expected["radec_first_pixel"], expected["radec_last_pixel"]]
    np.testing.assert_allclose(np.c_[corners.ra.deg, corners.dec.deg], sky, rtol=0, atol=1e-8)
    assert (cube.variance is not None) == expected["has_variance"]
    if expected["has_variance"]:
        assert cube.variance[valid].sum(dtype=float) == pytest.approx(expected["variance_sum_valid"], rel=1e-6)
    if "first_edge" in expected:
        edges = [cube.spectral.lo.value[0], cube.spectral.hi.value[-1]]
        np.testing.assert_allclose(edges, [expected["first_edge"], expected["last_edge"]])
    if expected["kind"] == "events":
        assert cube.observation.exposure == expected["exposure_s"]
        assert noted(cube, "rows without") == bool(expected["n_unusable_rows"])
    assert expected["standard"] or any("gives no unit. Its values" not in note for note in cube.notes)


def test_every_trait(data, subtests):
    for name, expected in json.loads((data / "traits/expected.json").read_text())["files"].items():
        with subtests.test(name):
            check_trait(data / "traits" / name, expected)


def check_cube(path):
    cube = load(path)
    with warnings.catch_warnings(), fits.open(path, memmap=False) as hdus:
        warnings.simplefilter("ignore")
        images = [hdu for hdu in hdus if hdu.is_image and hdu.data is not None]
        hdu = images[0]
        values = np.array([each.data for each in images]) if hdu.data.ndim == 2 else hdu.data
        values = values[0] if values.ndim == 4 else values
        good = np.isfinite(values) & (hdus["MASK"].data == 0 if "MASK" in hdus else True)
        good &= hdus["MASK_SAFE"].data != 0 if "MASK_SAFE" in hdus else True
        np.testing.assert_array_equal(np.where(cube.valid, cube.data, np.nan), np.where(good, values, np.nan))
        if hdu.header.get("CTYPE1", "LINEAR") == "LINEAR":
            assert cube.wcs is None
            return
        hdu.header.update(dict.fromkeys(("CUNIT1", "CUNIT2"), "deg"))
        hdu.header.update({"CUNIT3": "Hz"} if hdu.header.get("CUNIT3") == "HZ" else {})
        wcs = WCS(hdu.header, hdus)
        x, y = [0, cube.shape[2] - 1], [0, cube.shape[1] - 1]
        assert cube.wcs.pixel_to_world(x, y).separation(wcs.celestial.pixel_to_world(x, y)).deg.max() < 1e-9
        if cube.spectral.kind == "energy":
            bands = hdus[hdus.index_of(hdu) + 1]
            name = "E_MAX" if "E_MAX" in bands.columns.names else "ENERGY_MAX"
            np.testing.assert_allclose(cube.spectral.hi.to_value(bands.columns[name].unit or "keV"), bands.data[name])
        else:
            pixels = np.zeros((len(values), wcs.naxis))
            pixels[:, 2] = np.arange(len(values))
            expected = wcs.wcs_pix2world(pixels, 0)[:, 2] * wcs.wcs.cunit[2]
            np.testing.assert_allclose(cube.spectral.centers.to_value(expected.unit), expected.value, rtol=1e-7)


@pytest.mark.filterwarnings("ignore::astropy.io.fits.verify.VerifyWarning")
def test_every_observation_opens_with_its_values_or_is_refused_for_its_reason(data, subtests):
    for path in sorted(
        path for kind in ("xray", "gamma", "ifu", "radio", "format", "images") for path in (data / kind).iterdir()
    ):
        with subtests.test(path.name):
            if path.name in REFUSED or path.name.startswith("e0102"):
                with pytest.raises(InputError, match=REFUSED.get(path.name, "single image")):
                    load(path)
            elif path.name in EVENTS:
                energy = EVENTS[path.name](fits.getdata(path, "EVENTS"))
                counted = total(load(path, band="2:7keV", background="none"))
                assert counted == pytest.approx(((energy >= 2) & (energy < 7)).sum(), abs=2)
                assert total(load(path)) > 0.8 * len(energy)
            elif path.name.startswith("hess_dl3"):
                cube = load(path, region="fk5; circle(228.53,-59.16,2)", pixel=72)
                rows = fits.getdata(path, "EVENTS")
                near = np.hypot((rows["RA"] - 228.53) * np.cos(np.radians(rows["DEC"])), rows["DEC"] + 59.16) < 2
                assert total(cube) == pytest.approx(near.sum(), rel=0.01)
            else:
                check_cube(path)


def test_the_reported_cubes_and_tables(data):
    def cube(name):
        return load(data / "reported" / f"{name}.fits")

    assert cube("air_as_wave").spectral.kind == "air wavelength"
    assert noted(load(data / "ifu/gmos_ngc3081_cube.fits"), "in air or in vacuum")
    assert cube("wavenumber").spectral.centers[0].to_value("cm-1") == 14_800
    assert cube("aips_beam").observation.beam == (1.3889e-3, 1.1111e-3, -40.24)
    assert (cube("sig_extension").variance == 4).all()
    for name, masked in (("zeroed_channels", [15, 16, 17]), ("qualdata", [2])):
        assert np.flatnonzero(~cube(name).valid.any(axis=(1, 2))).tolist() == masked
    assert noted(cube("bad_checksum"), "Warning: the checksum")
    assert read_spectra(data / "reported/template_nm.ecsv").unit == "nm"
    assert read_spectra(data / "reported/edges_and_spectra.txt").spectra.shape == (40, 30)
    assert read_spectra(data / "reported/template_with_errors.txt").names == ("flux",)


def test_every_response(data, subtests):
    for path in sorted((data / "responses").iterdir()):
        with subtests.test(path.name), fits.open(path) as hdus:
            if path.suffix == ".arf":
                np.testing.assert_array_equal(read_arf(path).area, hdus[1].data["SPECRESP"])
                continue
            rmf, rows = read_rmf(path), hdus[1].data
            sums = [np.sum(row["MATRIX"][: np.sum(row["N_CHAN"])], dtype=float) for row in rows]
            np.testing.assert_allclose(
                rmf.matrix.sum(axis=1), np.array(sums)[rows["ENERG_HI"] > rows["ENERG_LO"]], rtol=1e-4
            )
            assert rmf.has_area == (path.suffix == ".rsp")
            row = np.searchsorted(rmf.energy_lo, 1.5)
            assert rmf.channel_lo[rmf.matrix[[row]].toarray().argmax()] == pytest.approx(1.5, abs=0.15)


def test_the_bundled_example_is_the_original_list(data):
    original = load(data / "xray/chandra_msh1552_evt2.fits", arf=data / "responses/chandra_acis_i.arf")
    bundled = load("example:msh1552")
    np.testing.assert_array_equal(bundled.data, original.data)
    np.testing.assert_array_equal(bundled.response.matrix, original.response.matrix)
    assert bundled.wcs.pixel_to_world(3, 9).separation(original.wcs.pixel_to_world(3, 9)).deg < 1e-10
    assert noted(original, "13 years after")


def test_the_count_cubes_of_g310_get_one_response_from_either_rmf(data):
    def cube(rebin, rmf):
        responses = {"arf": data / "responses/SNR-circle.arf", "rmf": data / f"responses/SNR-circle-{rmf}-ET10eV.rmf"}
        return load(data / f"xray/Cube_IGRJ1400_Erebin{rebin}.FTZ", band="0.71:7", channel_width=0.2336, **responses)

    by_number, by_energy = cube(16, "ERrebin16"), cube(4, "ERrebin1")
    assert noted(by_number, "matched by number")
    assert by_number.counts
    np.testing.assert_array_equal(by_number.data, by_energy.data)
    folded = [each.response.energy_lo**-2 @ each.response.matrix for each in (by_number, by_energy)]
    np.testing.assert_allclose(*folded, rtol=0.01)


def test_xmm_lists_merge_and_take_their_exposure_map(data):
    pair = [data / f"xray/xmm_0404910601_mos{camera}_evts.fits" for camera in (1, 2)]
    every = {"band": "0.5:7", "background": "none"}
    assert total(load(pair, **every)) == sum(total(load(path, **every)) for path in pair)
    events, exposure = (data / f"xray/xmm_0201903501_mos1_{part}.fits" for part in ("evts", "expmap"))
    cube, image = load(events, exposure_map=exposure, background="none"), fits.getdata(exposure)
    assert total(cube) == total(load(events, background="none"))
    assert cube.exposure.sum() * cube.source.preparation.pixel**2 == pytest.approx(image.sum() * 4.35**2, rel=0.01)


def test_the_images_of_e0102_stack(data):
    cube = load(sorted((data / "images").glob("e0102*")))
    np.testing.assert_array_equal(cube.data[0], fits.getdata(data / "images/e0102_200-750eV.fits"))
    np.testing.assert_allclose(cube.spectral.lo.to_value("keV"), [0.2, 0.8, 1.1])


def test_samson_lines_up_with_its_reference_maps(data):
    cube, truth = load(data / "remote-sensing/Samson.mat"), loadmat(data / "remote-sensing/Samson.mat")
    mixed = np.einsum("kc,yxk->cyx", truth["GT"], truth["S_GT"])
    cosines = (mixed * cube.data).sum(axis=0) / np.linalg.norm(mixed, axis=0) / np.linalg.norm(cube.data, axis=0)
    assert cosines.mean() > 0.99
