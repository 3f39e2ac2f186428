"""Exports of a run with an exposure map, against the sky that was simulated."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from support.calibrated import (
    INDEX,
    NH,
    NORM,
    RESPONSE,
    SKY,
    power_law,
    truth,
    vignetted,
)
from unweave.app.cli.main import run
from unweave.core import export, fluxes, save_result


@pytest.mark.parametrize("region", [None, "image; box(18,12,10,20,0)"])
def test_exported_spectra_and_responses_give_the_same_sky(tmp_path, region):
    result, cube = vignetted()
    export(result, tmp_path, products=["pha"], region=region, cube=cube)
    pha, header = fits.getdata(next(tmp_path.glob("spectrum_*.pha")), header=True)
    rate, error = pha["RATE"], pha["STAT_ERR"]
    arf, rmf = fits.getdata(tmp_path / header["ANCRFILE"]), fits.getdata(tmp_path / header["RESPFILE"], "MATRIX")
    photons = power_law(replace(RESPONSE, energy_lo=arf["ENERG_LO"], energy_hi=arf["ENERG_HI"]), INDEX, NH)
    model = (SKY if region is None else SKY[1:22, 12:23]).sum() * (photons * arf["SPECRESP"]) @ rmf["MATRIX"]
    assert rate.sum() / model.sum() == pytest.approx(1, abs=0.02)
    assert np.mean(((rate - model * rate.sum() / model.sum()) / error) ** 2) < 2


def test_exports_and_the_command_give_what_python_does(tmp_path, capsys):
    result = vignetted()[0]
    export(result, tmp_path, products=["sky", "fluxes", "maps"])
    for start, values in (("sky_0", result.sky_maps), ("sky_error_0", result.sky_maps_error)):
        image, header = fits.getdata(next(tmp_path.glob(f"{start}*.fits")), header=True)
        assert u.Unit(header["BUNIT"], format="fits") == u.photon / u.cm**2 / u.s
        assert np.array_equal(image, values[0], equal_nan=True)
    rates = fits.getdata(next(tmp_path.glob("corrected_*")))
    assert rates.sum() / (NORM * power_law(RESPONSE, INDEX, NH) @ RESPONSE.matrix).sum() == pytest.approx(1, abs=0.015)
    written = Table.read(tmp_path / "fluxes.ecsv")
    assert written["energy_flux"].quantity == fluxes(result)["energy_flux"].quantity
    save_result(result, tmp_path / "r.fits")
    assert run(["fluxes", str(tmp_path / "r.fits"), "--band", "2:10keV", "-o", str(tmp_path / "hard.csv")]) == 0
    assert "Extrapolated" in capsys.readouterr().out
    hard = Table.read(tmp_path / "hard.csv")["energy_flux [erg cm-2 s-1]"][0]
    assert hard / truth(2, 10)["energy_flux"] == pytest.approx(1, abs=0.02)
