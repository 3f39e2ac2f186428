import numpy as np
import pytest

from support.telescopes import X, Y, write_counts
from unweave.core import load_result, rerun


@pytest.fixture
def observations(here):
    source = np.geomspace(1, 0.2, 8)[:, None, None] * np.exp(-((X - 15) ** 2 + (Y - 12) ** 2) / 30)
    write_counts(here / "short.fits", 0.2 + 5 * source)
    write_counts(here / "long.fits", 1 + 25 * source, EXPOSURE=5000.0)


def test_each_file_is_an_observation_with_its_own_psf(unweave, observations):
    unweave("separate short.fits long.fits --joint -n 1 --background auto --psf gauss:1 --psf gauss:2 -o r.fits")
    result = load_result("r.fits")
    source = result.recipe.source
    assert [one.preparation.psf for one in (source, *source.joint)] == ["gauss:1", "gauss:2"]
    assert np.nansum(result.joint[0].maps) == pytest.approx(5 * np.nansum(result.maps), rel=0.1)
    assert [note.code for note in result.notes[-2:]] == ["joint-verdict", "verdict"]
    np.testing.assert_allclose(rerun("r.fits").joint[0].maps, result.joint[0].maps, rtol=1e-5)
    unweave("separate --start r.fits -q -o more.fits")
    assert len(load_result("more.fits").joint) == 1


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("short.fits --joint", "a FILE for each"),
        ("short.fits --psf gauss:1 --psf gauss:2", "add --joint"),
        ("short.fits long.fits --joint --psf gauss:1 --psf gauss:2 --psf gauss:3", "3 times for 2 observations"),
    ],
)
def test_options_that_do_not_match_the_files_are_refused(unweave, observations, line, words):
    assert words in unweave(f"separate {line} -n 1 -o r.fits", status=2).err
