import subprocess
import sys

import numpy as np
import pytest

from support.instruments import bumps
from unweave.core import InputError, train_model
from unweave.core.models.learning.autoencoder import InterpolatoryAutoencoder
from unweave.core.models.model import ModelInfo
from unweave.core.models.process import run_task
from unweave.core.models.projection import angle_between, decibels
from unweave.core.models.training import library_task

RANDOM = np.random.default_rng(0)
CENTRES, WIDTHS = RANDOM.uniform(0.3, 0.7, 260), RANDOM.uniform(0.05, 0.12, 260)
SPECTRA = bumps(CENTRES, WIDTHS)
TRAIN, TEST = SPECTRA[:200], SPECTRA[200:]


@pytest.fixture(scope="module")
def trained():
    shares, losses = [], []
    model = run_task(library_task(TRAIN, 2, ModelInfo(name="bumps")), shares.append, lambda *step: losses.append(step))
    return model, shares, losses


def test_unseen_spectra_are_reproduced_as_well_as_recorded(trained):
    model = trained[0]
    exact, fast = (np.median([model.project(s, exact=choice).angle for s in TEST]) for choice in (True, False))
    assert decibels(exact) > 40
    assert decibels(fast) > 33
    assert abs(decibels(exact) - decibels(model.error)) < 5
    assert decibels(np.median(angle_between(model.decode(model.encode(TEST)), TEST))) > 20


def test_progress_rises_to_one_and_the_loss_falls(trained):
    _, shares, losses = trained
    assert shares == sorted(shares) and shares[-1] == 1
    for stage in ("decoder", "encoder"):
        curve = [loss for name, loss in losses if name == stage]
        assert curve[-1] < curve[0] / 2


def test_a_script_without_a_guard_gets_the_same_model_and_no_torch(trained, tmp_path):
    np.save(tmp_path / "spectra.npy", TRAIN)
    (tmp_path / "script.py").write_text(
        "import sys, numpy\nfrom unweave.core import train_model\n"
        "print(train_model(numpy.load('spectra.npy'), dim=2).digest, 'torch' in sys.modules)"
    )
    ran = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert ran.stdout.split() == [trained[0].digest, "False"]


def test_a_noisy_grid_with_parameters_gives_physics_between_its_nodes():
    centres, widths = (grid.ravel() for grid in np.meshgrid(np.linspace(0.3, 0.7, 14), np.linspace(0.05, 0.12, 8)))
    noisy = bumps(centres, widths) + np.random.default_rng(1).normal(0, 1e-3, (len(centres), 40))
    model = train_model(1e-18 * noisy, parameters={"centre": centres, "width": widths}, anchors=[0, 13, 111])
    assert angle_between(model.anchors, noisy[[0, 13, 111]]).max() < 1e-9
    for spectrum, centre, width in zip(TEST[:10], CENTRES[200:], WIDTHS[200:], strict=False):
        found = model.parameters_at(model.project(spectrum).coordinates)
        assert [reading.value for reading in found] == pytest.approx([centre, width], abs=5e-4)


def test_the_papers_training_learns_and_has_the_papers_form():
    losses = []
    task = library_task(TRAIN, 2, ModelInfo(name="bumps", method="paper"), epochs=200)
    model = run_task(task, on_loss=lambda _, loss: losses.append(loss))
    assert losses[-1] < losses[0] / 3
    projection = model.project(TEST[0])
    generated = model.decoder(projection.barycentric @ model.encoder(model.anchors))
    assert projection.scale * generated == pytest.approx(projection.spectrum, abs=1e-8)
    # The model errs as much as the training said.
    misses = [np.linalg.norm(model.decode(model.encode(s)) - s / np.linalg.norm(s)) for s in TRAIN]
    assert np.sqrt(np.mean(np.square(misses))) == pytest.approx(losses[-1], rel=0.15)


def test_the_autoencoders_gradient_is_the_slope_of_its_loss():
    rng = np.random.default_rng(0)
    network = InterpolatoryAutoencoder(TRAIN[:3], rng)
    network.values += 0.1 * rng.standard_normal(network.values.shape)
    network.loss(TRAIN[3:20])
    gradient, start = network.gradient.copy(), network.values.copy()
    for layer in np.ndindex(start.shape[:2]):
        step, losses = np.zeros(start.shape), []
        step[layer] = 1e-6 * rng.standard_normal(start.shape[2:])
        for sign in (1, -1):
            network.values[...] = start + sign * step
            losses.append(network.loss(TRAIN[3:20]))
        assert np.vdot(gradient, step) == pytest.approx((losses[0] - losses[1]) / 4, rel=1e-5)


def test_cancelling_ends_the_process(monkeypatch):
    children, start = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: children.append(start(*a, **k)) or children[-1])

    def cancel(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train_model(TRAIN, 2, progress=cancel)
    assert children[0].poll() not in (None, 0)


@pytest.mark.parametrize(
    ("spectra", "options", "message"),
    [
        (np.where(np.arange(200)[:, None] == 7, np.nan, TRAIN), {}, "1 of the 200 spectra hold NaN.*row 7"),
        (np.ma.masked_greater(TRAIN, 1.1), {}, "NaN"),
        (TRAIN * (np.arange(200) != 3)[:, None], {}, "all zero.*row 3"),
        (TRAIN[:12], {}, "at least 25 spectra.*only 12"),
        (np.outer(np.arange(1, 99), TRAIN[0]), {}, "different shapes"),
        (TRAIN[0], {}, "a spectrum a row"),
        ([[1, 2], [3]], {}, "all of one length"),
        (TRAIN[:, :3], {}, "too few"),
        (TRAIN, {"dim": 5}, "1 to 4"),
        (TRAIN, {"dim": None}, "Give the dimension"),
        (TRAIN, {"anchors": [0, 0, 1]}, "3 different anchors"),
        (TRAIN, {"method": "best"}, "method"),
        (TRAIN, {"seed": -1}, "seed"),
        (TRAIN, {"epochs": 5}, "only to the method"),
        (TRAIN, {"parameters": {"centre": CENTRES}}, "each of the 200"),
        (TRAIN, {"parameters": {"centre": CENTRES[:200]}}, "The dimension is 2"),
    ],
)
def test_bad_input_is_named(spectra, options, message):
    with pytest.raises(InputError, match=message):
        train_model(spectra, **{"dim": 2} | options)


def test_a_handful_of_spectra_is_not_smoothed_away():
    model = train_model(bumps(np.linspace(0.3, 0.7, 10), np.full(10, 0.1)), 1)
    between = bumps(np.linspace(0.32, 0.68, 9), np.full(9, 0.1))
    assert decibels(np.median([model.project(spectrum).angle for spectrum in between])) > 26
