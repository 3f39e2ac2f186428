"""Templates and lists of lines, in the files that users keep."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from support.galaxy import REST, starlight, templates
from unweave.app.cli.batch_job import plan
from unweave.core import InputError, family_model, load
from unweave.core.io.spectra_table import read_spectra
from unweave.core.models.families.hyperfine import read_transition
from unweave.core.models.families.lines import parse_lines
from unweave.core.models.library import resolve
from unweave.core.models.storage import model_from_bytes, model_to_bytes
from unweave.core.models.text import parse_family
from unweave.core.products.batch_file import Job
from unweave.core.products.batch_folder import BatchFolder

LO = np.arange(4900, 5600, 1.25)
SPECTRUM = 60 * starlight(np.array([LO, LO + 1.25]), np.array([0.2, 0.1, 0.7]) @ templates(), 0.043, 150)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    (tmp_path / "run [2]" / "miles").mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "run [2]")


@pytest.fixture
def cube():
    data = SPECTRUM[:, None, None] + np.random.default_rng(0).standard_normal((len(LO), 8, 8))
    cards = {"CTYPE3": "WAVE", "CUNIT3": "Angstrom", "CRVAL3": 4900.625, "CDELT3": 1.25, "CRPIX3": 1}
    return load(fits.PrimaryHDU(data, fits.Header(cards | {"BUNIT": "erg/s/cm2/Angstrom"})))


def write_stars(name, rows, first=4610.0, last=7000, step=0.4):
    values = np.squeeze([np.interp(np.arange(first, last, step), REST, row) for row in np.atleast_2d(rows)])
    fits.writeto(name, values, fits.Header({"CRVAL1": first, "CDELT1": step, "CRPIX1": 1}))


@pytest.mark.parametrize("given", ["miles", "miles/", "miles/*.fits", "stack.fits"])
def test_stars_from_a_folder_a_pattern_or_a_stack(cube, given):
    for index, row in enumerate(templates()):
        write_stars(f"miles/m{index}.fits", row * 100**index, 4610.0 + 7 * index, 7000 - 300 * index, 0.3 + index / 20)
    Path("miles/parameters.txt").write_text("name teff\nm0 9000\n")
    Path("miles/._m0.fits").write_bytes(b"\0\5")
    write_stars("stack.fits", templates())
    model = model_from_bytes(model_to_bytes(family_model(f"stars:{given}", cube)))
    shutil.rmtree("miles")
    Path("stack.fits").unlink()
    model = resolve(model.ref, cube, {model.digest: model})
    found = model.project(SPECTRUM)
    redshift, sigma = (one.value for one in model.parameters_at(found.coordinates)[:2])
    assert found.angle < 2e-3 and model.name == given[:5]
    assert (299_792 * redshift, sigma) == pytest.approx((299_792 * 0.043, np.hypot(150, 50)), abs=4)
    assert sum("has no unit" in note for note in model.info.notes) == 1


def test_files_of_stars_that_cannot_serve(cube, monkeypatch):
    for given in ("miles", "miles/*.fits", "nowhere/*.fits"):
        with pytest.raises(InputError, match="holds no templates"):
            family_model(f"stars:{given}", cube)
    write_stars("miles/a.fits", templates()[0])
    write_stars("miles/short.fits", templates()[1], last=5000)
    with pytest.raises(InputError, match=r"4900 to 5600 Å.*short.fits ends at 4999"):
        family_model("stars:miles", cube)
    write_stars("miles/with_errors.fits", templates()[:2])
    with pytest.raises(InputError, match=r"with_errors\.fits is not just that"):
        family_model("stars:miles", cube)
    monkeypatch.setattr("unweave.core.models.families.star_files.MOST_FILES", 2)
    with pytest.raises(InputError, match="3 files, and the limit is 2"):
        family_model("stars:miles", cube)


def test_a_stack_on_the_cubes_channels_or_numbered_by_pixel_has_no_axis():
    fits.writeto("a.fits", np.ones((3, 20)), fits.Header({"CRVAL1": 5.0, "CDELT1": 2.0}))
    fits.writeto("b.fits", np.ones((3, 20)), fits.Header({"CRVAL1": 1.0, "CDELT1": 1.0}))
    assert read_spectra("a.fits", channels=20).axis is None and read_spectra("b.fits").axis is None


def listed(family, text, encoding="utf-8"):
    Path("hf.txt").write_text(text, encoding)
    return next(iter(parse_family(f"{family}:hf.txt").options.values()))


@pytest.mark.parametrize(
    "text",
    [
        "# freq_MHz weight\n88630.416 3\n88631.847 5\n",
        "F;Weight;Frequency (GHz);offset (km/s)\n1;3;88,630416;4,84\n2;5;88,631847;0,0\n",
        "88630.416 MHz 3  # F = 1-1\n\n88.631847 GHz 5\n",
    ],
)
def test_a_file_of_lines_means_what_the_list_does(text):
    assert read_transition(listed("hyperfine", text, "utf-16")).offsets == pytest.approx((4.8403, 0), abs=1e-4)
    rest, strengths, _ = parse_lines(listed("lines", text))
    assert 2.99792458e12 / rest == pytest.approx([88630.416, 88631.847], abs=1e-4) and list(strengths) == [3, 5]


def test_offsets_and_wavelengths_in_air():
    assert listed("hyperfine", "v (m/s),weight\n-7070,1\n0,5\n") == "-7.07 km/s 1; 0 km/s 5"
    rest = parse_lines(listed("lines", "name,air wavelength (nm),flux\nHa,656.280,1\nNII,658.345,0.3\n"))[0]
    assert rest == pytest.approx([6564.61, 6585.27], abs=0.01)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("88630.416 3\n88631.847 5\n", "positions with their unit"),
        ("freq_MHz weight\n88630.416 3/9\n88631.847 5/9\n", "strengths"),
        ("freq_MHz log_intensity\n88630.416 3\n88631.847 5\n", "strengths"),
        ("freq_MHz\tweight\n88,630\t3\n88,631\t5\n", "88,630 could be read in two ways"),
        ("v_km/s weight\n0 3\n4 5\n", "not velocities"),
    ],
)
def test_unclear_files_of_lines_are_refused(text, words):
    with pytest.raises(InputError, match=words):
        listed("lines", text)


def test_a_preset_is_never_a_file():
    Path("sii").write_text("5000 Angstrom 1")
    assert parse_family("lines:sii").options == {"lines": "sii"}


def test_a_batch_notices_a_changed_list_and_a_further_star(tmp_path):
    def task():
        job = Job("a", {"model": ("hyperfine:hf.txt", "stars:miles/*.fits")})
        return plan(job, Path.cwd(), BatchFolder(tmp_path))

    listed("hyperfine", "0 km/s 1")
    write_stars("miles/a.fits", templates()[0])
    first = task()
    listed("hyperfine", "0 km/s 2")
    second = task()
    write_stars("miles/b.fits", templates()[1])
    assert "hyperfine:transition=0 km/s 2" in second.arguments
    assert first.fingerprint != second.fingerprint != task().fingerprint
