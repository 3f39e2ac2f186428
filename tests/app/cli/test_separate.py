import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from support.products import PHOTON_INDEX, assert_verified
from unweave.core import load_result
from unweave.core.products.text import plus_minus

RESPONSE = "--arf obs.arf --rmf obs.rmf"


def parameter(result, index, name):
    return next(p.value for p in result.components[index].parameters if p.name == name)


def test_a_model_is_identified_and_reported(unweave):
    outcome = unweave(f"separate obs.fits -n 2 {RESPONSE} --model powerlaw --name 0=[bold]Nébuleuse -o r.fits")
    result = load_result("r.fits")
    # The truth is unabsorbed, which the default range of nh only comes near.
    assert parameter(result, 0, "photon_index") == pytest.approx(PHOTON_INDEX, abs=0.1)
    row = outcome.out.splitlines()[1]
    assert "[bold]Nébuleuse" in row
    index = result.components[0].parameters[0]
    assert plus_minus(np.nansum(result.maps[0], dtype=float), result.components[0].flux_error) in row
    assert f"photon_index = {plus_minus(index.value, index.error)}" in row
    assert all(note in outcome.out for note in result.notes if not note.routine)
    assert "Separating" in outcome.err


def test_options_reach_the_recipe(unweave):
    line = (
        "--band 1:7keV --pixel 16arcsec --seed 4 --scales 2 --noise gaussian --signed-maps --no-give-way --method gmca"
    )
    outcome = unweave(f"separate obs.fits -n 2 {line} -q -o r.fits")
    assert (outcome.out, outcome.err) == ("", "")
    result = load_result("r.fits")
    assert (result.spectra.shape, result.maps.shape) == ((2, 24), (2, 20, 24))
    expected = {"seed": 4, "scales": 2, "noise": "gaussian", "nonnegative_maps": False, "give_way": False}
    assert {name: getattr(result.recipe.settings, name) for name in expected} == expected


def test_an_assignment_stays_where_it_is_put_and_reruns(unweave, refused):
    unweave(f"separate obs.fits -n 2 --pixel 16 --seed 2 {RESPONSE} -o blind.fits")
    blind = load_result("blind.fits")
    knots = int(np.argmin(blind.spectra[:, -10:].sum(axis=1)))
    unweave(f"separate obs.fits --start blind.fits --assign {knots}=powerlaw --assign {1 - knots}=fixed -o next.fits")
    result = load_result("next.fits")
    assert (result.maps.shape, result.recipe.settings.seed) == (blind.maps.shape, 2)
    assert result.components[knots].model.name == "powerlaw"
    np.testing.assert_allclose(result.spectra[1 - knots], blind.spectra[1 - knots], atol=1e-6)

    unweave("rerun next.fits -o again.fits")
    np.testing.assert_array_equal(load_result("again.fits").maps, result.maps)
    unweave(f"separate --start next.fits --assign {knots}=free -n 3 -o freed.fits")
    assert [c.model for c in load_result("freed.fits").components] == [None] * 3

    assert "numbered 0 to 1" in refused("separate --start blind.fits --assign 2=powerlaw -o r.fits")
    assert "has 2 components" in refused("separate --start blind.fits -n 1 -o r.fits")
    assert "never overwritten" in refused("separate --start blind.fits -o blind.fits --overwrite")
    assert "never overwritten" in refused("rerun blind.fits -o blind.fits --overwrite")
    unweave("separate --start next.fits --band 1:3keV -q -o narrow.fits")
    narrow = load_result("narrow.fits")
    assert (len(narrow.spectral), narrow.components[knots].model.name) == (8, "powerlaw")
    assert "Make it free" in refused("separate --start narrow.fits --band 1:4keV -q -o r.fits")


def test_a_range_reaches_its_family(unweave):
    unweave(f"separate obs.fits -n 2 {RESPONSE} --model powerlaw --range nh=0 --range photon_index=1.5:2.5 -o r.fits")
    result = load_result("r.fits")
    assert result.components[0].model.family.ranges == {"nh": (0, 0), "photon_index": (1.5, 2.5)}
    assert parameter(result, 0, "photon_index") == pytest.approx(PHOTON_INDEX, abs=0.04)  # σ is 0.007.


def test_output_is_replaced_only_when_asked(unweave, refused, here):
    (here / "r.fits").write_text("mine")
    assert "--overwrite" in refused("separate obs.fits -n 2 -o r.fits")
    unweave("separate obs.fits -n 2 -o r.fits --overwrite")
    assert len(load_result("r.fits").maps) == 2


@pytest.mark.parametrize("command", ["info {}", "separate {} -n 2 -o r.fits", "rerun {} -o r.fits", "export {}"])
@pytest.mark.parametrize("name", ["missing.fits", "empty.fits", "truncated.fits", "text.fits", "folder"])
def test_a_bad_file_gives_one_message(refused, here, command, name):
    (here / "empty.fits").touch()
    (here / "truncated.fits").write_bytes((here / "obs.fits").read_bytes()[:50_000])
    (here / "text.fits").write_text("This is not FITS.\n" * 500)
    (here / "folder").mkdir()
    assert name in refused(command.format(name))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-n 2 --band 20:30keV -o r.fits", "band"),
        ("-n 2 --band soft -o r.fits", "band"),
        ("-n 5 --band 1:2keV -o r.fits", "channels"),
        ("-n 0 -o r.fits", "from 1 to 30"),
        ("-o r.fits", "-n"),
        ("-n 2 --pixel nan -o r.fits", "pixel"),
        ("-n 2 --seed -1 -o r.fits", "seed: it must be at least 0"),
        ("-n 2 --seed 1.5 -o r.fits", "'--seed': it must be a whole number."),
        ("-n 2 --pixel 8keV -o r.fits", "arcseconds or an angle"),
        ("-n 2 --model powrlaw -o r.fits", "powerlaw"),
        ("-n 1 --model powerlaw --model powerlaw -o r.fits", "component"),
        ("-n 2 --model powerlaw --range kT=1:2 -o r.fits", "photon_index"),
        ("-n 2 --model powerlaw --range nh=a:b -o r.fits", "LO:HI"),
        ("-n 2 --assign 0=powerlaw -o r.fits", "--start"),
        ("-n 2 --arf absent.arf -o r.fits", "absent.arf"),
        ("-n 2 -o absent/r.fits", "does not exist"),
        ("-n 2 -o .", "is a folder"),
        ("-n 2 -o ./obs.fits --overwrite", "never overwritten"),
        ("-n 2 --arf obs.arf -o obs.arf --overwrite", "never overwritten"),
    ],
)
def test_bad_options_give_one_message(refused, options, message):
    assert message in refused(f"separate obs.fits {options}")


def test_msh_15_52_comes_apart(unweave, data, here):
    events, arf = data / "xray/chandra_msh1552_evt2.fits", data / "responses/chandra_acis_i.arf"
    unweave("separate -n 2 --band 0.5:8keV --model powerlaw -o out.fits", events, "--arf", arf)
    with fits.open("out.fits", memmap=False) as hdus:
        maps, wcs = hdus["MAPS"].data, WCS(hdus["MAPS"].header).celestial
        mean_energies = hdus["SPECTRA"].data @ hdus["CHANNELS"].data["CENTER"]
        background = hdus["BACKGROUND"].data.sum() * np.isfinite(maps[0]).sum()
        (index,) = (row["VALUE"] for row in hdus["PARAMETERS"].data if row["NAME"] == "photon_index")
        points, observed = Table.read(hdus["POINTS"]), hdus["OBSERVED_SPECTRUM"].data.sum()
    knots, nebula = np.argsort(mean_energies)
    y, x = np.indices(maps.shape[1:])
    sky = wcs.pixel_to_world(x, y)
    pulsar = SkyCoord("15h13m55.6s", "-59d08m09s")

    assert nebula == 0
    assert 1.6 < index < 2.3
    assert SkyCoord(points["RA"][0], points["DEC"][0], unit="deg").separation(pulsar).arcsec < 10
    assert sky.ravel()[np.nanargmax(maps[knots])].separation(SkyCoord(228.445, -59.014, unit="deg")).arcmin < 2
    assert 15_000 < background < 35_000
    assert np.nansum(maps) + points["FLUX"].sum() + background == pytest.approx(observed, rel=0.005)
    assert observed == pytest.approx(214_423, rel=0.01)  # The partly exposed pixels are left out.

    assert_verified(here / "out.fits")
    unweave("export out.fits -o products")
    for path in (here / "products").iterdir():
        if path.suffix in (".fits", ".pha", ".arf", ".rmf"):
            assert_verified(path)
