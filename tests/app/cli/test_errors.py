import csv

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from unweave.core import load_result
from unweave.core.products.scripts import as_command, as_python
from unweave.core.products.text import plus_minus


def test_errors_reach_the_report_the_file_the_exports_and_a_rerun(unweave, here):
    line = "separate obs.fits --arf obs.arf --rmf obs.rmf -n auto --model powerlaw:nh=0 --errors 10 --workers 1"
    said = unweave(line, "--all-notes", "-o", "r.fits").out
    result = load_result("r.fits")
    fit, index = result.components[0], result.components[0].parameters[0]
    assert f"photon_index = {plus_minus(index.value, index.error)}" in said
    assert abs(index.value - 2.1) < 5 * index.error < 0.3
    assert "support 2 components" in said
    assert "Verdict: The residuals look like noise" in said
    assert "--errors 10" in as_command(result, here / "r.json").text
    assert "errors=10" in as_python(result, here / "r.json").text
    assert fits.getdata("r.fits", "PARAMETERS")["ERROR"][0] == index.error

    unweave("export r.fits -o out")
    out = here / "out"
    np.testing.assert_array_equal(fits.getdata(next(out.glob("error_0*"))), result.maps_error[0])
    np.testing.assert_array_equal(fits.getdata(next(out.glob("significance_1*"))), result.significance[1])
    assert fits.getheader(next(out.glob("map_0*")))["PARERR1"] == pytest.approx(index.error)
    assert fits.getdata(next(out.glob("constrained_0*")), 1)["TOTAL_ERR"].min() > 0
    np.testing.assert_allclose(
        Table.read(out / "spectra.ecsv")[f"0 {fit.name} total error"], result.summed_spectra_error[0]
    )
    row = next(csv.DictReader((out / "components.csv").read_text("utf-8").splitlines()))
    assert (float(row["flux error [count]"]), float(row["photon_index error"])) == (fit.flux_error, index.error)
    unweave("figure r.fits --layout significance --dpi 40 -o s.png")

    unweave("rerun r.fits --workers 1 -o again.fits")
    np.testing.assert_array_equal(load_result("again.fits").spectra_error, result.spectra_error)


@pytest.mark.parametrize(("flags", "words"), [("-n many", "whole number or auto"), ("-n 2 --errors 3", "from 10")])
def test_bad_numbers_are_refused(refused, flags, words):
    assert words in refused(f"separate obs.fits {flags} -o r.fits")


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (2.01349, 0.0463, "2.013 ± 0.046"),
        (147281.4, 3627.3, "147,300 ± 3,600"),
        (-3.217e-15, 4.4e-17, "(-3.217 ± 0.044)e-15"),
        (0.085841, 0.0000123, "0.085841 ± 0.000012"),
    ],
)
def test_a_value_is_rounded_to_its_error(value, error, text):
    assert plus_minus(value, error) == text
