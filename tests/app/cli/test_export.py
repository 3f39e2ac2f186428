import numpy as np
import pytest
from astropy.io import fits

from unweave.core import load_result


@pytest.fixture(autouse=True)
def blind(unweave):
    unweave("separate obs.fits -n 2 -o r.fits")


def test_everything_goes_beside_the_result_and_is_listed(unweave, refused, here):
    outcome = unweave("export r.fits")
    assert {here / line for line in outcome.out.splitlines()} == set((here / "r-export").iterdir())
    np.testing.assert_array_equal(fits.getdata("r-export/map_1_Component_1.fits"), load_result("r.fits").maps[1])
    assert (here / "r-export/residual_cube.fits").exists()
    assert "--arf" in outcome.err
    assert "--overwrite" in refused("export r.fits")
    unweave("export r.fits --overwrite")


def test_a_response_can_be_given_afterwards(unweave, refused):
    assert "--arf" in refused("export r.fits --only pha")
    assert unweave("export r.fits --only pha --arf obs.arf --rmf obs.rmf -o out").err == ""
    area = fits.getdata("out/response.arf")
    assert np.interp(1.59, area["ENERG_LO"], area["SPECRESP"]) == pytest.approx(500, rel=0.01)
    assert "Gaussian stand-in" in unweave("export r.fits --only pha --arf obs.arf -o rough").err


def test_without_the_data_only_the_residual_is_lost(unweave, refused, here):
    (here / "obs.fits").unlink()
    assert "no longer there" in refused("export r.fits --only residual")
    assert "residual cube is left out" in unweave("export r.fits -o out").err
    assert {path.name for path in (here / "out").glob("*cube*")} == {"fitted_cube.fits"}


def test_the_result_itself_is_never_replaced(refused, here):
    (here / "r.fits").rename("fitted_cube.fits")
    assert "never overwritten" in refused("export fitted_cube.fits -o . --overwrite")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("export r.fits --only maps,cubes", "no product 'cubes'"),
        ("export r.fits --region absent.reg", "absent.reg"),
        ("export r.fits -o obs.arf", "is a file"),
        ("export r.fits --rmf absent.rmf", "absent.rmf"),
        ("figure r.fits -o f.gif", ".pdf"),
        ("figure r.fits -o f.png --components a", "cannot be read"),
        ("figure obs.fits -o f.png", "not an Unweave result"),
    ],
)
def test_bad_input(refused, line, message):
    assert message in refused(line)


def test_files_left_from_another_runs_export_are_named(unweave):
    unweave("separate obs.fits -n 3 -o three.fits")
    unweave("separate obs.fits -n 2 -o two.fits")
    assert unweave("export three.fits -o out --only maps").err == ""
    assert unweave("export three.fits -o out --only denoised").err == ""
    err = unweave("export two.fits -o out --only maps --overwrite").err
    assert "map_2_" in err
    assert "map_1_" not in err
