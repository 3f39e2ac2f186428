"""Small files that would grow without bound are refused, within caps on memory, processor time and disk."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile
from functools import cache

import numpy as np
import pytest
from astropy.io import fits

from support.capped import run_capped
from unweave.core import load

JOB = b'[[job]]\nfiles = "obs.fits"\n'
PIECE = 2**24


@cache
def piece(pack, filling):
    return pack(filling * (PIECE // len(filling)))


def packed(pack, start=b"", filling=b"\0", size=10**11):
    """All three formats may be joined end to end."""
    return pack(start) + piece(pack, filling) * (size // PIECE)


def header(*shape, **cards):
    axes = {f"NAXIS{axis}": side for axis, side in enumerate(shape, 1)}
    return fits.Header({"SIMPLE": True, "BITPIX": -32, "NAXIS": len(shape), **axes, **cards}).tostring().encode()


def npy_header(*shape):
    np.lib.format.write_array_header_1_0(raw := io.BytesIO(), {"descr": "<f4", "fortran_order": False, "shape": shape})
    return raw.getvalue()


def zipped(name, content, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(raw := io.BytesIO(), "w", method) as archive:
        archive.writestr(name, content)
    return raw.getvalue()


def cases():
    """The command, with the name of the file last; the file's content; and words of the refusal."""
    train, lists = "train --like obs.fits -o m.model", b"[" + b"[]," * 5_000_000 + b"[]]"
    yield "info zeros.bz2", packed(bz2.compress), "not a FITS file"
    yield "info zeros.xz", packed(lzma.compress), "not a FITS file"
    yield "info letters.bz2", packed(bz2.compress, filling=b"a"), "limit"
    yield "info tail.bz2", packed(bz2.compress, header(4, 4, 4)), "more than its headers declare"
    yield "info endless.bz2", packed(bz2.compress, b"SIMPLE  ="), "more than its headers declare"
    yield "info vast.bz2", packed(bz2.compress, header(2500, 2500, 2000)), "limit"
    yield "info vast.npy.bz2", packed(bz2.compress, npy_header(2500, 2500, 2000)), "limit"
    yield "info tail.npy.bz2", packed(bz2.compress, npy_header(4, 4, 4)), "more than its headers declare"
    yield "info result.gz", packed(gzip.compress, header(UWRESULT=1), size=10**10), "more than its headers declare"
    yield "info cube.npz", zipped("cube.npy", npy_header(4, 4, 4), zipfile.ZIP_BZIP2), "Deflate"
    yield "info obs.fits --rmf rmf.bz2", packed(bz2.compress, header()), "more than its headers declare"
    yield f"{train} spectra.bz2", packed(bz2.compress, filling=b"0,1\n"), "limit"
    yield f"{train} --family table:file=table.bz2", packed(bz2.compress, header()), "more than its headers declare"
    yield "models zeros.model", zipped("model.json", bytes(3 * PIECE)), "limit"
    yield "models lists.model", zipped("model.json", lists), "limit"
    yield "zeros.unweave", zipped("session.json", bytes(3 * PIECE)), "limit"
    yield "lists.unweave", zipped("session.json", lists), "limit"
    yield "rerun -o r.fits lists.json", b'{"components": ' + lists + b"}", "limit"
    yield "batch key.toml", JOB + b"a." * 40_000 + b"a = 1", "Line 3 of key.toml has a key beyond the limit"
    yield "batch quoted.toml", JOB + b"\"a\" . 'b'." * 20_000 + b"a = 1", "limit"
    yield "batch table.toml", b'x = """a""""\n[' + b"a." * 40_000 + b"a]", "limit"
    yield "batch tables.toml", b"".join(b"[t%d.a.b.c.d]\n" % number for number in range(400_000)), "limit"
    yield "batch nested.toml", b"a = " + b"[" * 100_000, "not valid TOML"
    yield "batch quotes.toml", b'a = "' + b'\\"' * 500_000, "not valid TOML"
    yield "batch long.toml", b"\n" * PIECE, "limit"
    yield "batch jobs.toml", f"[defaults]\nn = {[*range(10_000)]}\n".encode() + JOB * 10_000, "limit"


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's caps on resources")
def test_each_is_refused_within_the_caps(here):
    expected = {}
    for line, content, words in cases():
        (here / line.split()[-1].rpartition("=")[2]).write_bytes(content)
        expected[line] = words
    outcomes = run_capped(expected, here, AS=2**29, CPU=10, FSIZE=2**28)
    for (line, words), (status, err) in zip(expected.items(), outcomes, strict=True):
        assert (status, len(err.splitlines())) == (2, 1), (line, err)
        assert words in err, line


@pytest.mark.parametrize("kind", ["fits", "npy"])
def test_a_large_and_nearly_empty_cube_still_opens(tmp_path, kind):
    values, raw = np.zeros((40, 500, 500), np.float32), io.BytesIO()
    values[-1, 250, 250] = 7
    if kind == "fits":
        fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(values[0], name="IMAGE"), fits.ImageHDU(values)]).writeto(raw)
    else:
        np.save(raw, values)
    (tmp_path / "cube.xz").write_bytes(lzma.compress(raw.getvalue(), preset=0))
    assert load(tmp_path / "cube.xz").data[-1, 250, 250] == 7
