import gzip

import pytest
from astropy.io import fits

from support.observations import SKY, VALUES, WAVE, header, noted
from unweave.core.io import checksums
from unweave.core.io.load import load


@pytest.fixture
def signed(tmp_path):
    hdus = [fits.PrimaryHDU(), fits.ImageHDU(VALUES, header(SKY, WAVE), name="SCI")]
    fits.HDUList(hdus).writeto(tmp_path / "cube.fits", checksum=True)
    return tmp_path / "cube.fits"


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("old", "new", "part"),
    [
        (b"", b"", None),
        (VALUES[3].astype(">f4").tobytes(), VALUES[2].astype(">f4").tobytes(), "data"),
        (b"83.6", b"88.6", "header"),
    ],
    ids=["sound", "data", "header"],
)
def test_a_failing_checksum_names_the_part_that_changed(signed, monkeypatch, pack, old, new, part):
    monkeypatch.setattr(checksums, "_PIECE_BYTES", 512)
    signed.write_bytes(pack(signed.read_bytes().replace(old, new)))
    notes = [note for note in load(signed).notes if note.code == "checksum"]
    assert [(note.severity, f"{part} of SCI" in note) for note in notes] == [("warning", True)] * bool(part)


@pytest.mark.parametrize(
    ("written", "start"),
    [("2015-09-21T17:06:03", "The checksums"), ("2015-06-24T01:00:00", "Warning"), ("21/09/15", "Warning")],
)
def test_checksums_from_before_the_file_was_written_are_no_sign_of_damage(tmp_path, written, start):
    hdu = fits.PrimaryHDU(VALUES, header(SKY, WAVE))
    hdu.header.update(DATE=written, CHECKSUX=("9jAYFj6X9jAXEj5X", "HDU checksum updated 2015-06-23T21:08:44"))
    hdu.writeto(path := tmp_path / "cube.fits")
    path.write_bytes(path.read_bytes().replace(b"SUX", b"SUM"))
    assert [note.startswith(start) for note in load(path).notes if "checksum" in note] == [True]


def test_cards_that_were_never_filled_in_are_no_failure(tmp_path):
    fits.PrimaryHDU(VALUES, header(SKY, WAVE, CHECKSUX="0" * 16, DATASUX="0")).writeto(path := tmp_path / "cube.fits")
    path.write_bytes(path.read_bytes().replace(b"SUX", b"SUM"))
    assert not noted(load(path), "checksum")


def test_a_file_beyond_the_limit_says_that_it_was_not_verified(signed, monkeypatch):
    monkeypatch.setattr(checksums, "MOST_BYTES", 100)
    assert noted(load(signed), "were not verified")
