import numpy as np
import pytest
from scipy.ndimage import convolve1d, gaussian_filter

from support.scenes import continuum, knots, line, observe, three_components
from support.trials import NOISES, several
from unweave.core import Cube, InputError, separate
from unweave.core.separation.steps import outcome
from unweave.core.separation.subspace.bulk import beam_excess
from unweave.core.separation.subspace.count import census, scree


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("n", [0, 1, 2, 4, 6])
def test_the_count_is_the_true_one(n, noise):
    assert [scree(several(seed, n, noise).cube).suggested for seed in range(3)] == [n] * 3


def test_noise_smoothed_along_the_spectrum_is_no_component():
    noise = convolve1d(np.random.default_rng(0).standard_normal((60, 50, 50)), [0.25, 0.5, 0.25], axis=0, mode="wrap")
    assert scree(Cube.from_array(noise)).detected == 0


@pytest.mark.parametrize("counts", [2_000, 100_000])
def test_compact_sources_on_an_empty_sky_are_not_overcounted(counts):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        maps = [knots(rng, (96, 96), 6) for _ in "ab"]
        scene = observe(rng, [continuum(2, 32), line(0.5, 32)], maps, counts=counts)
        assert scree(Cube.from_array(scene.cube)).suggested == 2


def test_photons_that_meet_by_chance_are_no_component():
    for seed in range(6):
        counts = np.random.default_rng(seed).poisson(200 / (60 * 64 * 64), (60, 64, 64))
        assert scree(Cube.from_array(counts.astype(np.float32))).detected == 0


@pytest.mark.parametrize("masked", [np.s_[34:, :, :25], np.random.default_rng(0).random((48, 40, 48)) < 0.1])
def test_gaps_add_no_component_to_the_count_of_a_run_with_too_few(masked):
    cube = three_components(0, (40, 48)).cube
    cube[masked] = np.nan
    assert outcome(census(Cube.from_array(cube), "auto", 1)).scree.detected == 3


def test_auto_separates_that_many_and_says_so():
    result = separate(several(0, 3, "poisson").cube, "auto")
    assert len(result.recipe.components) == 3
    assert any("support 3 components" in note for note in result.notes)


def test_auto_refuses_pure_noise():
    with pytest.raises(InputError, match=r"Nothing.*noise.*-n"):
        separate(several(0, 0, "white").cube, "auto")


def test_a_wide_gradient_gives_a_few_components_and_says_that_there_are_more():
    rng = np.random.default_rng(0)
    centres = np.linspace(0.2, 0.8, 48) * np.ones((48, 1))
    clean = np.moveaxis(line(centres, 64, 0.03), -1, 0) * knots(rng, (48, 48))
    found = scree(Cube.from_array(clean + 0.3 * clean.std() * rng.standard_normal(clean.shape)))
    assert 3 <= found.suggested <= 8 < found.detected
    assert f"{found.detected} spectral directions" in found.summary


def test_a_run_with_too_few_components_has_a_note():
    cube = several(0, 3, "white").cube
    noted = [any(note.code == "more-directions" for note in separate(cube, n).notes) for n in (2, 3)]
    assert noted == [True, False]


@pytest.mark.parametrize("channels", [500, 1100])
@pytest.mark.parametrize("kind", ["bright sources", "beam", "smooth spectrum", "gaps"])
def test_the_count_and_the_noise_are_right_with_many_channels(kind, channels):
    rng = np.random.default_rng(5)
    spectra = np.array([continuum(1, channels), line(0.2, channels), line(0.5, channels)])
    clean = np.tensordot(spectra.T, [knots(rng, (40, 40)) for _ in spectra], 1)
    widths = {"beam": (0, 1.2, 1.2), "smooth spectrum": (0.7, 0, 0)}.get(kind, 0)
    noise = gaussian_filter(rng.standard_normal(clean.shape), widths, mode="wrap")
    sigma = clean.mean() * (0.1 if kind == "bright sources" else 1)
    cube = clean + sigma * noise / noise.std()
    if kind == "gaps":
        cube[rng.random(cube.shape) < 0.05] = np.nan
    found = outcome(census(Cube.from_array(cube), "auto", 6))
    assert found.scree.detected == 3
    measured = np.sqrt(found.scatter.level * found.scatter.channel_variance) / sigma
    assert measured.mean() == pytest.approx(1, abs=0.02)
    assert np.abs(measured - 1).max() < 0.3


@pytest.mark.parametrize("ratio", [0.3, 3])
def test_the_edge_under_a_beam_is_that_of_a_simulation(ratio):
    """Gaussian weights on the modes of a plane: as many modes in each decade."""
    samples = 200
    weights = np.exp(-(np.arange(5 * samples) + 0.5) / (samples / 2))
    modes = np.random.default_rng(0).standard_normal((int(ratio * samples), len(weights))) * np.sqrt(weights)
    largest = np.linalg.eigvalsh(modes @ modes.T / weights.sum())[-1]
    assert (1 + ratio**0.5) ** 2 * (1 + beam_excess(ratio)) == pytest.approx(largest, rel=0.06)
