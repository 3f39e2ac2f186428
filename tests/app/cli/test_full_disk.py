"""Every writer on a disk that fills. A cap on the size of files stands for the disk."""

import gzip
import os
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

from support.capped import run_capped
from unweave.core.products.headers import write_fits

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's caps on resources")

WRITERS = [
    "separate obs.fits -n 2 -q -o r.fits --overwrite",
    "rerun r.fits -q -o again.fits.gz",
    "export r.fits -q -o new/folder",
    "export r.fits -q --overwrite",
    "figure r.fits -o f.pdf",
    "figure r.fits -o f.svg",
    "figure r.fits -o f.png",
    "train --family powerlaw --like obs.fits -q -o m.model",
    "separate obs.fits -n 2 --model powerlaw -q -o modelled.fits",
    "info packed.fits",
]


def test_each_writer_gives_one_message_and_leaves_all_as_it_was(unweave, here, tmp_path, monkeypatch):
    def contents():
        return {path: path.is_file() and path.read_bytes() for path in here.rglob("*")}

    unweave("separate obs.fits -n 2 -o r.fits")
    unweave("export r.fits")
    (here / "packed.fits").write_bytes(gzip.compress((here / "obs.fits").read_bytes(), 1))
    monkeypatch.setenv("TMPDIR", str(here))
    monkeypatch.setenv("UNWEAVE_HOME", str(tmp_path / "home"))
    before = contents()
    for line, (status, err) in zip(WRITERS, run_capped(WRITERS, here, FSIZE=5000), strict=True):
        assert (status, len(err.splitlines())) == (2, 1), (line, err)
        assert "Free some space" in err, line
        assert ".unweave-" not in err
    assert contents() == before


def test_a_report_that_cannot_be_written(here):
    with open("/dev/full", "w") as full:  # noqa: PTH123
        command = [sys.executable, "-P", "-m", "unweave.app.cli", "--version"]
        buffered = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, env=buffered)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert "disk is full" in done.stderr


def test_the_loss_of_an_images_last_bytes_is_noticed(tmp_path):
    import resource

    image = fits.PrimaryHDU(np.ones((10, 720), ">f4"))  # It ends with a block, so no padding follows it.
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (11 * 2880 - 1, before[1]))
    try:
        with pytest.raises(OSError, match="File too large"):
            write_fits([image], tmp_path / "map.fits")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
