"""The simulation behind tests/fixtures, and the program that writes a file of each stored format from it.

When a format gets a new version, write a new folder with ``cd tests && python -m support.stored_formats fixtures/vN``.
The old folders are never written again. Trained models are of version 1, and are in that folder alone.
"""

import sys
from dataclasses import replace
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.io import fits
from scipy.special import ndtr

from support.observations import ebounds, matrix_table, write, write_arf
from support.products import sky, stars
from support.shells import line_shape, power_law
from unweave.core import Cube, family_model, load, save_model, save_result, separate
from unweave.core.data.preparation import Preparation, Source
from unweave.core.data.spectral import SpectralAxis
from unweave.core.instrument.channel_images import ChannelImages
from unweave.core.instrument.instrument import Background, Instrument
from unweave.core.instrument.profiles import gaussian
from unweave.core.products.recipe_file import save_recipe
from unweave.core.products.session import Plan, Run, SavedSession, renamed
from unweave.core.products.session_file import save_session
from unweave.core.separation.recipe import Knowledge, Settings

EDGES = np.linspace(5, 8, 25)
WIDTH, FLUXES = 0.15, (4e4, 6e4)
# From version 2 on, the field is wider, to hold a star.
COLUMNS = 34
STAR, STAR_FLUX, HOT_VOXEL = (28.3, 8.6), 3000, (20, 15, 10)
SOURCE = Source(files=("obs.fits",), preparation=Preparation(arf=("obs.arf",), rmf=("obs.rmf",)))
WAVES, HALPHA, NII, BACKGROUND_LEVEL = np.linspace(6595, 6675, 41), 2e4, (0.3, 0.8), 1.2
JOBS = 'version = 2\n\n[[job]]\nfiles = "obs.fits"\nn = 2\npoints = "star.reg"\nquick = false\n'


def truth(columns=22):
    """The maps of a line and of a power law, the line's centre in each pixel, and the cube without noise."""
    y, x = np.mgrid[:18, :columns]
    places = ([(5, 4), (12, 11), (6, 17)], [(13, 4), (5, 10), (13, 18)])
    maps = np.array([sum(np.exp(-((y - b) ** 2 + (x - a) ** 2) / 4) for b, a in spots) for spots in places])
    maps *= (FLUXES / maps.sum(axis=(1, 2)))[:, None, None]
    centre = 6.5 + 0.005 * (x - 10.5)
    clean = maps[0, ..., None] * line_shape(EDGES, centre, WIDTH) + maps[1, ..., None] * power_law(EDGES, 2.0)
    return maps, centre, np.moveaxis(clean, 2, 0) + 0.2


def star():
    """The counts expected of the point source that the observation has from version 2 on."""
    return stars(truth(COLUMNS)[2].shape, [STAR], [STAR_FLUX])


def write_observation(folder):
    header = sky().to_header()
    header.update(WCSAXES=3, CTYPE3="ENER", CUNIT3="keV", CRPIX3=0.5, CRVAL3=5.0, CDELT3=0.125, BUNIT="count")
    header.update(EXPOSURE=3e4, OBJECT="simulation")
    counts = np.random.default_rng(0).poisson(truth(COLUMNS)[2] + star()).astype(np.int16)
    counts[HOT_VOXEL] += 500
    fits.writeto(folder / "obs.fits", counts, header)
    (folder / "star.reg").write_text(f"image\npoint({STAR[0] + 1},{STAR[1] + 1})\n")
    # A response that blurs nothing, with three energies to a channel.
    grid = np.linspace(5, 8, 73)
    write_arf(folder / "obs.arf", edges=grid)
    write(folder / "obs.rmf", matrix_table(np.eye(24).repeat(3, axis=0), grid), ebounds(EDGES))


def galaxies():
    """Two clouds of Hα and [N II] on a slope: their maps of Hα, the cube without noise, and that background."""
    y, x = np.mgrid[:14, :20]
    maps = np.array([np.exp(-((y - 7) ** 2 + (x - place) ** 2) / 8) for place in (5, 14)])
    maps *= HALPHA / maps.sum(axis=(1, 2), keepdims=True)

    def lines(redshift, ratio):
        rest = {6564.61: 1, 6585.27: ratio, 6549.86: 0.338 * ratio}
        return sum(size * np.diff(ndtr((WAVES - place * (1 + redshift)) / 2.6)) for place, size in rest.items())

    spectra = np.array([lines(0.0100, NII[0]), lines(0.0108, NII[1])])
    template = np.multiply.outer(np.ones(len(WAVES) - 1), 0.5 + x / 20)
    return maps, np.tensordot(spectra.T, maps, 1) + BACKGROUND_LEVEL * template, template


def write_galaxies(folder):
    """A joint fit through an instrument, with models of terms, a tie and supports."""
    (_, clean, template), cubes = galaxies(), []
    for seed in range(2):
        counts = np.random.default_rng(seed).poisson(clean).astype(float)
        axis = SpectralAxis.from_edges(WAVES[:-1], WAVES[1:], u.AA, "wavelength")
        even, model = (ChannelImages.of_cube(one) for one in (np.ones(clean.shape), template))
        instrument = Instrument(even, psf=gaussian(np.ones(len(clean))), backgrounds=(Background("sky", model),))
        cubes.append(replace(Cube.from_array(counts), spectral=axis, counts=True, instrument=instrument))
    model = family_model("nebular:Halpha+NII_6583,redshift=0.008:0.013", cubes[0])
    save_model(model, folder / "terms.model")
    support = {0: "image; box(5,8,10,14,0)", 1: "image; box(16,8,11,14,0)"}
    result = separate(cubes, 2, models=[model, model], tie=["sigma"], support=support, points="none")
    save_result(result, folder / "galaxies.fits")


def main(folder):
    folder.mkdir()
    write_observation(folder)
    write_galaxies(folder)
    plain = load(folder / "obs.fits")
    cube = replace(load(folder / "obs.fits", arf=folder / "obs.arf", rmf=folder / "obs.rmf"), source=SOURCE)

    line = family_model("line", plain, ranges={"centre": (6.0, 7.0), "width": WIDTH})
    result = separate(cube, 2, models=["line:centre=6:7,width=0.15"], vary={0: "centre"}, background="auto")
    result = renamed(result, {0: "Fe Kα"})
    save_result(result, folder / "result.fits")
    save_recipe(result.recipe, folder / "recipe.json", models=result.models)

    blind = separate(replace(plain, source=Source(files=SOURCE.files)), 2, refine=False)
    plan = Plan(
        source=blind.recipe.source,
        run=1,
        count=2,
        settings=Settings(points="star.reg", prior="min-volume"),
        knowledge={1: Knowledge(support={1: "image\ncircle(5,6,3)"})},
        regions="image\ncircle(5,6,3)",
        names={1: {0: "Nébuleuse"}},
        assignments={1: {0: "fixed", 1: line.ref}},
    )
    session = SavedSession(plan, (Run(1, blind),), {line.digest: line}, {"page": "components"})
    save_session(session, folder / "session.unweave")
    (folder / "jobs.toml").write_text(JOBS)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
