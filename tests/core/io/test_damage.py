"""A damaged file is refused, warned of, or read as what it holds: never misread, and never with another error."""

import gzip
import tempfile
import tracemalloc
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from support.observations import (
    SKY,
    VALUES,
    WAVE,
    ebounds,
    header,
    total,
    write,
    write_arf,
    write_cube,
    write_flat_field,
    write_rmf,
)
from unweave.core.errors import InputError
from unweave.core.io.describe import describe
from unweave.core.io.load import load
from unweave.core.io.spectra_table import read_spectra

FITS = ("cube", "bands", "tiles", "events", "arf", "rmf", "map")
KINDS = (*FITS, "gzip", "npy", "npz", "mat", "csv")
SEEDED = settings(derandomize=True, deadline=None, max_examples=25, database=None)
ODD_VALUES = ("0", "-1", "1", "7", "999999999", "1E300", "1E-300", "'text'", "", "T", "1.5")
# These cards say where the numbers lie and what they are, so with another value the file holds something else.
LAYOUT = ("BITPIX", "NAXIS", "ZNAXIS", "ZBITPIX", "ZVAL", "BSCALE", "XTENSION", "EXTNAME", "TTYPE", "TUNIT", "TLMIN")
COORDINATES = ("CTYPE", "CRVAL", "CRPIX", "CDELT", "CUNIT", "RADESYS", "TC", "TELESCOP", "INSTRUME")
DESCRIBED_BY = {
    "values": (),
    "variance": (),
    "channels": ("CTYPE3", "CRVAL3", "CRPIX3", "CDELT3", "CUNIT3"),
    "sky": COORDINATES,
    "response": ("TELESCOP", "INSTRUME"),
    "exposure": ("EXPOSURE",),
    "unit": ("BUNIT", "CTYPE3"),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    write_cube(folder / "cube", VALUES, fits.ImageHDU(VALUES, name="ERR"), BUNIT="K", BSCALE=1.0, RESTFRQ=1e9)
    write_cube(folder / "bands", VALUES, ebounds(np.arange(1.0, 8)))
    write(folder / "tiles", fits.CompImageHDU(VALUES.astype(np.int16), header(SKY, WAVE)))
    (folder / "gzip").write_bytes(gzip.compress((folder / "cube").read_bytes(), mtime=0))
    write_flat_field(folder / "events", 300)
    write_arf(folder / "arf")
    write_rmf(folder / "rmf", variable=True)
    write(folder / "map", fits.PrimaryHDU(VALUES[0], header(SKY)))
    for name, save in (("npy", np.save), ("npz", np.savez_compressed), ("csv", lambda f, v: np.savetxt(f, v[0]))):
        with (folder / name).open("wb") as file:
            save(file, VALUES)
    savemat(folder / "mat", {"cube": VALUES}, appendmat=False, do_compression=True)
    for kind in FITS:
        with fits.open(folder / kind) as hdus:
            hdus.writeto(folder / f"signed {kind}", checksum=True)
    return folder


def use(folder, kind, raw):
    path = folder / "damaged"
    path.write_bytes(raw)
    if kind == "csv":
        return read_spectra(path)
    option = {"arf": "arf", "rmf": "rmf", "map": "exposure_map"}.get(kind)
    cube = load(folder / "events", **{option: path}) if option else load(path)
    describe(cube)
    return cube


def warnings_of(read):
    return {note for note in read.notes if note.startswith("Warning")}


@cache
def sound(folder, kind):
    return use(folder, kind, (folder / kind).read_bytes())


def trusted(folder, kind, raw):
    """What a damaged file gives without a word of doubt, or None."""
    try:
        read = use(folder, kind, raw)
    except InputError:
        return None
    return None if warnings_of(read) - warnings_of(sound(folder, kind)) else read


def contents(cube):
    """Every number that a result depends on."""
    return {
        "values": np.where(cube.valid, cube.data, np.nan),
        "variance": cube.variance,
        "channels": (cube.spectral.lo.value, cube.spectral.hi.value, str(cube.spectral.unit)),
        "sky": cube.wcs and cube.wcs.pixel_to_world_values([0, 9], [0, 7]),
        "response": cube.response and cube.response.matrix,
        "exposure": (cube.exposure, cube.observation.exposure),
        "unit": cube.unit,
    }


def overwritten(raw, seed, count):
    """Random bytes anywhere but in the cards that would tell of them."""
    damaged, random = np.frombuffer(raw, "u1").copy(), np.random.default_rng(seed)
    damaged[random.integers(len(raw), size=count)] = random.integers(256, size=count)
    for start in range(0, len(raw), 80):
        if raw.startswith((b"CHECKSUM=", b"DATASUM =", b"XTENSION="), start):
            damaged[start : start + 80] = list(raw[start : start + 80])
    return damaged.tobytes()


def with_card(raw, start, value):
    return raw[: start + 10] + value.rjust(20).ljust(70).encode() + raw[start + 80 :]


def cards_in(raw):
    return [start for start in range(0, len(raw), 80) if raw[start + 8 : start + 10] == b"= "]


@pytest.mark.parametrize("kind", KINDS)
def test_the_sound_files_open(folder, kind):
    read = sound(folder, kind)
    if kind == "csv":
        np.testing.assert_array_equal(read.spectra, VALUES[0])
    elif kind in ("events", "arf", "rmf", "map"):
        assert 0 < total(read) <= 300
    else:
        np.testing.assert_array_equal(read.data, VALUES.transpose(2, 0, 1) if kind == "mat" else VALUES)
    if kind in FITS:
        signed = trusted(folder, kind, (folder / f"signed {kind}").read_bytes())
        np.testing.assert_equal(contents(signed), contents(read))


@pytest.mark.parametrize("kind", KINDS[:-1])
@SEEDED
@given(fraction=st.floats(0, 1))
def test_a_truncated_file_is_refused(folder, kind, fraction):
    raw = (folder / kind).read_bytes()
    size = int(fraction * (len(raw) - 9))
    if raw.startswith(b"SIMPLE"):
        with fits.open(folder / kind, disable_image_compression=True) as hdus:
            start, length = hdus[-1].fileinfo()["hdrLoc"], hdus[-1].fileinfo()["datLoc"] + hdus[-1].size
        # Cut between two HDUs, a file is a sound shorter one. So cut within the last.
        size = start + 1 + int(fraction * (length - start - 2))
    with pytest.raises(InputError):
        use(folder, kind, raw[:size])


@pytest.mark.parametrize("kind", [*FITS, "gzip", "npz", "mat"])
@SEEDED
@given(seed=st.integers(0, 2**32), count=st.sampled_from([1, 3, 30, 300]))
def test_overwritten_bytes_never_pass_a_checksum(folder, kind, seed, count):
    raw = (folder / (f"signed {kind}" if kind in FITS else kind)).read_bytes()
    if (cube := trusted(folder, kind, overwritten(raw, seed, count))) is not None:
        np.testing.assert_equal(contents(cube), contents(sound(folder, kind)))


@SEEDED
@given(seed=st.integers(0, 2**32), count=st.sampled_from([1, 3, 30]))
def test_an_overwritten_array_is_read_as_numpy_reads_it(folder, seed, count):
    if (cube := trusted(folder, "npy", overwritten((folder / "npy").read_bytes(), seed, count))) is not None:
        held = np.load(folder / "damaged")
        valid = np.broadcast_to(cube.valid, held.shape)
        np.testing.assert_array_equal(cube.data[valid], held[valid])
        assert np.count_nonzero(~valid) <= count


@settings(SEEDED, max_examples=200)
@given(seed=st.integers(0, 2**32))
def test_an_overwritten_character_changes_at_most_its_own_number(folder, seed):
    if (table := trusted(folder, "csv", overwritten((folder / "csv").read_bytes(), seed, 1))) is not None:
        assert table.spectra.shape == VALUES[0].shape
        assert np.count_nonzero(table.spectra != VALUES[0]) <= 1


@pytest.mark.parametrize("kind", FITS)
@settings(SEEDED, max_examples=50)
@given(seed=st.integers(0, 2**32), value=st.sampled_from(ODD_VALUES))
def test_any_card_with_any_value_leaves_alone_what_it_does_not_describe(folder, kind, seed, value):
    raw = (folder / kind).read_bytes()
    start = np.random.default_rng(seed).choice(cards_in(raw))
    key = raw[start : start + 8].decode()
    if (cube := trusted(folder, kind, with_card(raw, start, value))) is None or key.startswith(LAYOUT):
        return
    found, expected = contents(cube), contents(sound(folder, kind))
    for part, cards in DESCRIBED_BY.items():
        if not key.startswith(cards) and not (kind in ("events", "map") and key.startswith(COORDINATES)):
            np.testing.assert_equal(found[part], expected[part], f"{key} = {value} changed the {part}")


@pytest.mark.parametrize("value", ODD_VALUES)
def test_a_changed_card_of_a_cube_is_read_as_astropy_reads_it(folder, value):
    raw, compared = (folder / "cube").read_bytes(), 0
    for start in cards_in(raw[:2880]):
        if (cube := trusted(folder, "cube", with_card(raw, start, value))) is None:
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                values, cards = fits.getdata(folder / "damaged", header=True)
                wcs = WCS(cards)
            except Exception:
                continue
            key, valid = raw[start : start + 8], np.broadcast_to(cube.valid, cube.shape)
            if values.size != cube.data.size or not value:
                continue
            np.testing.assert_allclose(cube.data[valid], values.reshape(cube.shape)[valid], 1e-6, err_msg=key)
            if cube.wcs is not None and wcs.has_celestial:
                ours, theirs = (each.pixel_to_world_values(9, 7) for each in (cube.wcs, wcs.celestial))
                np.testing.assert_allclose(ours, theirs, atol=1e-7, err_msg=key)
            if cube.spectral.kind != "channel" and wcs.has_spectral:
                theirs = wcs.spectral.pixel_to_world_values(np.arange(len(cube.spectral)))
                np.testing.assert_allclose(cube.spectral.centers.si.value, theirs, 1e-9, 1e-18, err_msg=key)
        compared += 1
    assert compared or not value


@pytest.mark.parametrize("kind", ["cube", "events", "tiles", "npy"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_header_that_claims_too_much_is_refused_before_any_allocation(folder, kind, pack):
    raw = (folder / kind).read_bytes()
    if kind == "npy":
        raw = raw.replace(b"(6, 8, 10), }      ", b"(6000000, 8, 10), }")
    else:
        start = raw.index(b"ZNAXIS2 =" if kind == "tiles" else b"NAXIS2  =")
        raw = raw[: start + 10] + b"2000000".rjust(20) + raw[start + 30 :]
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="header claims"):
            use(folder, kind, pack(raw))
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (None, "There is no file"),
        (b"", "is empty"),
        (b"<html>Not found</html>", "not a FITS file"),
        (b"\x89HDF\r\n", "HDF5"),
        (fits.PrimaryHDU().header.tostring().encode(), "holds no cube"),
    ],
)
def test_what_is_no_observation(tmp_path, raw, message):
    if raw is not None:
        (tmp_path / "obs.fits").write_bytes(raw)
    with pytest.raises(InputError, match=message) as caught:
        load(tmp_path / "obs.fits")
    assert "obs.fits" in str(caught.value)
    with pytest.raises(InputError, match="is a folder"):
        load(tmp_path)


def test_random_groups_are_refused(tmp_path):
    groups = fits.GroupData(np.ones((3, 1, 4, 2)), parnames=["UU"], pardata=[np.ones(3)], bitpix=-32)
    fits.GroupsHDU(groups).writeto(tmp_path / "uv.fits")
    with pytest.raises(InputError, match="visibilities"):
        load(tmp_path / "uv.fits")


def test_unpacking_leaves_no_file_behind(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert load(folder / "gzip").shape == VALUES.shape
    assert not list(Path(tmp_path).iterdir())
