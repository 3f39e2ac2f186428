import io
import json
import zipfile

import numpy as np
import pytest

from support.instruments import blank, optical_cube, xray_cube
from unweave.core import InputError
from unweave.core.models.families.base import Family
from unweave.core.models.families.spectrometer import KEV_ANGSTROM, Spectrometer
from unweave.core.models.model import ModelInfo
from unweave.core.models.parameter import Parameter
from unweave.core.models.storage import model_from_bytes, model_to_bytes
from unweave.core.models.terms.building import term_model
from unweave.core.models.terms.lines import Line, Lines
from unweave.core.models.terms.shapes import Computed
from unweave.core.models.terms.sums import Terms

LIGHT = 299_792.458
X = np.linspace(1, 2, 200)


@pytest.fixture(scope="module")
def family():
    """Two lines, one of them a doublet, on a power law."""
    lines = [Line("a", 7050.0), Line("b", 7150.0), Line("b", 7100.0, 0.5, counted=False)]
    slope = Computed(("slope",), ("index",), lambda values: (X ** -values["index"][:, None])[:, None] / 100)
    terms = Terms(
        (Lines.on(Spectrometer(optical_cube()), lines), slope), 200, {"b": "b/a", "slope": "level"}, ("a", "b")
    )
    parameters = (
        Parameter(name="redshift", lo=-0.002, hi=0.008),
        Parameter(name="b/a", lo=0, hi=5),
        Parameter(name="sigma", lo=20, hi=400, log=True),
        Parameter(name="index", lo=0, hi=3),
        Parameter(name="level", lo=0.1, hi=10, log=True),
    )
    return Family("toy", parameters, terms.spectra, terms=terms)


@pytest.fixture(scope="module")
def model(family):
    return term_model(family, ModelInfo(name="toy"))


def coordinates_of(model, *values):
    return np.array([one.coordinate(np.array(v)) for one, v in zip(model.info.parameters, values, strict=True)])


def test_the_sum_is_that_of_gaussians_averaged_over_the_channels(model):
    waves = 7000 + 1.25 * (np.arange(200 * 50) + 0.5) / 50
    centres = np.array([7050, 7150, 7100]) * 1.003
    widths = centres * 30 / LIGHT
    fine = np.exp(-0.5 * ((waves[:, None] - centres) / widths) ** 2) / (widths * np.sqrt(2 * np.pi)) @ [1, 2, 1]
    truth = fine.reshape(200, 50).mean(axis=1) + 3 * X**-1.7 / 100
    assert model.decode(coordinates_of(model, 0.003, 2, 30, 1.7, 3)) == pytest.approx(truth, abs=3e-4 * truth.max())
    assert 0 < model.error < 1e-4


def test_a_projection_finds_weights_far_from_the_samples(model):
    place = coordinates_of(model, 0.0061, 4.5, 45, 0.4, 0.2)
    found = model.project(7 * model.decode(place))
    assert found.coordinates == pytest.approx(place, abs=1e-3)
    assert found.scale == pytest.approx(7, rel=1e-3)


def test_an_absent_line_is_at_no_edge_but_a_bright_one_is(model):
    edges = [model.parameters_at([0, end, 0, 0, 0])[1].at_edge for end in (-1, 1)]
    assert edges == [False, True]


def test_a_stored_model_is_the_same_and_a_trained_one_keeps_version_1(model, powerlaw):
    again = model_from_bytes(model_to_bytes(model))
    assert again.digest == model.digest
    assert np.array_equal(again.sample_spectra, model.sample_spectra)
    records = [json.loads(zipfile.ZipFile(io.BytesIO(model_to_bytes(m))).read("model.json")) for m in (model, powerlaw)]
    assert [record["version"] for record in records] == [2, 1]


@pytest.mark.parametrize(
    ("old", "new"), [('"b": "b/a"', '"a": "b/a"'), ('"lines"', '"os.system"'), ("0.008", "0.0080001")]
)
def test_a_changed_record_is_refused(model, old, new):
    raw = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(model_to_bytes(model))) as source, zipfile.ZipFile(raw, "w") as target:
        for name in source.namelist():
            content = source.read(name)
            target.writestr(name, content.replace(old.encode(), new.encode()) if name == "model.json" else content)
    with pytest.raises(InputError, match="damaged"):
        model_from_bytes(raw.getvalue())


@pytest.mark.parametrize(
    ("cube", "kev"),
    [(xray_cube(), 1.865), (blank(np.linspace(1.9, 1.8, 80)[::-1], "keV", "energy", density=True), 1.865)],
)
def test_lines_agree_with_those_of_the_spectrometer_and_are_absorbed(cube, kev):
    spectrometer = Spectrometer(cube)
    lines = Lines.on(spectrometer, [Line("Si", KEV_ANGSTROM / kev, depth=0.3)], absorber="nh")
    values = {"redshift": np.array([0.004]), "sigma": np.array([900.0]), "nh": np.array([2.0])}
    centre = np.array([[kev / 1.004]])
    truth = spectrometer.lines(centre, centre * 900 / LIGHT, np.exp([[-0.6]]))
    assert Terms((lines,), truth.size, {}).spectra(values) == pytest.approx(truth, abs=3e-3 * truth.max())
