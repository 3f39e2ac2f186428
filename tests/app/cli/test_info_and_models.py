import json

import numpy as np
import pytest
from astropy.io import fits

from unweave.core import load_model, load_result


def test_info_describes_the_prepared_cube(unweave):
    facts = json.loads(unweave("info obs.fits --band 1:3 --channel-width 500eV --pixel 16 --json").out)
    assert (facts["shape"], facts["band"]) == ([4, 20, 24], pytest.approx([1, 3]))
    assert facts["total"] == fits.getdata("obs.fits")[2:10].sum()
    text = unweave("info obs.fits").out
    assert "30, energy 0.5 to 8 keV" in text
    assert "48 × 40 of 8″" in text


def test_info_describes_a_result(unweave, refused):
    summary = unweave("separate obs.fits -n 2 --all-notes -o r.fits").out
    assert summary.startswith(unweave("info r.fits").out)
    fluxes = [component["flux"] for component in json.loads(unweave("info r.fits --json").out)["components"]]
    assert sum(fluxes) == pytest.approx(fits.getdata("obs.fits").sum(), rel=0.01)
    assert "is a result" in refused("info r.fits --band 1:2")


def test_a_model_trained_on_spectra_is_used_by_name(unweave, refused, monkeypatch, tmp_path):
    monkeypatch.setenv("UNWEAVE_HOME", str(tmp_path / "home"))
    energy = np.arange(0.625, 8, 0.25)
    np.save("lines.npy", np.exp(-0.5 * ((energy - np.linspace(1.5, 3, 60)[:, None]) / 0.26) ** 2))
    assert "held-out" in unweave("train lines.npy --dim 1 -o knots.model").out
    unseen = np.exp(-0.5 * ((energy - 2.222) / 0.26) ** 2)
    np.testing.assert_allclose(load_model("knots.model").project(unseen).spectrum, unseen, atol=0.01)

    unweave("models --add knots.model")
    assert "knots" in unweave("models").out.splitlines()[-1]
    assert "30 channels" in unweave("models knots").out
    unweave("separate obs.fits -n 2 --model knots -o r.fits")
    assert energy[load_result("r.fits").spectra[0].argmax()] == pytest.approx(2, abs=0.15)
    unweave("models --remove knots")
    assert "no model named knots" in refused("models --remove knots")
    unweave("rerun r.fits -o again.fits")


def test_a_family_is_trained_for_an_observation(unweave):
    unweave("train --family powerlaw --like obs.fits --arf obs.arf --rmf obs.rmf -o pl.model --name nebula")
    unweave("separate obs.fits -n 2 --model pl.model -o r.fits")
    component = load_result("r.fits").components[0]
    assert component.model.name == "nebula"
    assert component.parameters[0].value == pytest.approx(2.1, abs=0.1)  # The truth is unabsorbed; the family is not.


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train -o m.model", "either SPECTRA"),
        ("train --family powerlaw -o m.model", "--like"),
        ("train --family powerlaw --like obs.fits --dim 2 -o m.model", "--dim"),
        ("train --family powerlaw --like obs.fits --range kt=1:2 -o m.model", "photon_index"),
        ("train --family powerlaw --like obs.fits -o obs.fits --overwrite", "never overwritten"),
        ("train few.csv --dim 1 -o m.model", "at least"),
        ("train few.csv --dim 1 -o few.csv --overwrite", "never overwritten"),
        ("train few.csv --dim 1 --band 1:2 -o m.model", "--like"),
        ("train absent.csv --dim 1 -o m.model", "absent.csv"),
        ("models obs.fits", "not an Unweave model"),
    ],
)
def test_bad_input(refused, here, line, message):
    (here / "few.csv").write_text("1,5,2,4\n2,1,7,3\n")
    assert message in refused(line)
