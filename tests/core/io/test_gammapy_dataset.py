"""Datasets in gammapy's format, with responses that have closed forms; and real ones, against gammapy's counts."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from support.observations import noted, table, write
from support.telescopes import X, Y, grid, kernels, moments, whole
from unweave.core import InputError, load

CHANNELS, TRUE = np.geomspace(1, 16, 5), np.geomspace(0.5, 64, 8)
RADII = np.linspace(0, 0.6, 121)
SHAPE = (4, *X.shape)
EXPOSURE = 1e8 * np.sqrt(TRUE[:-1, None, None]) * np.exp(-X / 30 / np.sqrt(TRUE[:-1, None, None]))
# Seven tenths of the photons stay in their bin, and the rest fall into the one below.
DISPERSION = 0.7 * np.eye(7, 4, -1) + 0.3 * np.eye(7, 4, -2)
SIGMAS = 0.12 * TRUE[:-1] ** -0.25
BACKGROUND = 0.02 * (1 + Y / 30) * np.ones(SHAPE)
COUNTS = np.random.default_rng(0).poisson(BACKGROUND + 9 * (np.hypot(X - 22, Y - 12) < 1.5))
SAFE = (np.arange(4)[:, None, None] > 0) | (X > 5)


def gadf(name, values, axes, unit="", arcsec=180.0, **cards):
    """A map and its bands. `axes` maps the stems of their columns to edges and a unit, the fastest first."""
    index = np.indices([len(edges) - 1 for edges, _ in axes.values()][::-1]).reshape(len(axes), -1)[::-1]
    columns, names = {}, {}
    for number, ((stem, (edges, own)), at) in enumerate(zip(axes.items(), index, strict=True), 1):
        columns |= {f"{stem}_MIN": (edges[at], own), f"{stem}_MAX": (edges[at + 1], own)}
        names[f"AXCOLS{number}"] = f"{stem}_MIN,{stem}_MAX"
    cards = grid(arcsec, values.shape, BUNIT=unit, BANDSHDU=f"{name}_BANDS", **names, **cards)
    return [fits.ImageHDU(np.asarray(values, float), cards, name), table(f"{name}_BANDS", names, **columns)]


def dataset(path, *, theta=False, migra=False, on_off=False, without=()):
    channels, true = {"E": (CHANNELS, "TeV")}, {"ENERGY_TRUE": (TRUE, "TeV")}
    profile = np.exp(-0.5 * ((RADII[1:] + RADII[:-1]) / 2 / SIGMAS[:, None]) ** 2)
    radius = {"THETA": (np.radians(RADII), "rad")} if theta else {"RAD": (RADII, "deg")}
    dispersion, by = DISPERSION, channels
    if migra:
        by, dispersion = {"MIGRA": (np.array([0.45, 0.55, 0.9, 1.1]), "")}, np.tile([3, 0, 3.5], (7, 1))
    parts = {
        "COUNTS": gadf("COUNTS", COUNTS, channels),
        "EXPOSURE": gadf("EXPOSURE", EXPOSURE, true, "m2 s", META=json.dumps({"livetime": "0.5 h"})),
        "BACKGROUND": gadf("BACKGROUND", BACKGROUND, channels),
        "EDISP": gadf("EDISP", np.tile(dispersion[..., None, None], (2, 2)), by | true, arcsec=3600),
        "PSF": gadf("PSF", np.tile(profile[..., None, None], (2, 2)), radius | true, "sr-1", arcsec=3600),
        "MASK": gadf("MASK_SAFE", SAFE * np.ones(SHAPE), channels)
        + gadf("MASK_FIT", (Y > 1) * np.ones(SHAPE), channels),
    }
    if on_off:
        values = {"COUNTS_OFF": 10 * BACKGROUND, "ACCEPTANCE": np.full(SHAPE, 2), "ACCEPTANCE_OFF": np.full(SHAPE, 20)}
        parts["BACKGROUND"] = [hdu for name, each in values.items() for hdu in gadf(name, each, channels)]
    return write(path, fits.PrimaryHDU(), *(hdu for name, hdus in parts.items() if name not in without for hdu in hdus))


def predicted(cube, index):
    """The counts of 1e-11 (E / TeV)^-index photons / cm² / s / TeV in each pixel."""
    response, instrument = cube.response, cube.instrument
    photons = (
        1e-11 * ((response.energy_lo / 1e9) ** (1 - index) - (response.energy_hi / 1e9) ** (1 - index)) / (index - 1)
    )
    return instrument.seconds * whole(instrument.exposure) * (photons @ response.matrix)[:, None, None]


@pytest.mark.parametrize("form", [{}, {"theta": True}, {"migra": True}, {"on_off": True}], ids=str)
def test_a_dataset_opens_whole(tmp_path, form):
    cube = load(dataset(tmp_path / "dataset.fits", **form))
    assert (cube.counts, cube.instrument.seconds, cube.background) == (True, 1800, None)
    np.testing.assert_array_equal(cube.valid, SAFE & (Y > 1))
    np.testing.assert_allclose(whole(cube.instrument.backgrounds[0].values)[:, 2:], BACKGROUND[:, 2:], rtol=1e-6)
    for index in (1.5, 2.5, 3.5):
        photons = 1e-11 * -np.diff(TRUE ** (1 - index)) / (index - 1)
        wanted = np.tensordot(photons * DISPERSION.T, 1e4 * EXPOSURE, 1)
        everywhere = np.s_[:, 2:] if index == 2.5 else np.s_[:, 12, 22]
        np.testing.assert_allclose(predicted(cube, index)[everywhere], wanted[everywhere], rtol=3e-3)
    weights = -np.diff(TRUE**-1.5) * EXPOSURE[:, 12, 22] * DISPERSION.T
    variances = [moments(kernel)[1][0, 0] - 1 / 12 for kernel in kernels(cube.instrument.psf)]
    np.testing.assert_allclose(variances, weights @ (SIGMAS / 0.05) ** 2 / weights.sum(axis=1), rtol=0.02)


def test_a_dataset_is_cut_and_binned_with_its_parts(tmp_path):
    path = dataset(tmp_path / "dataset.fits")
    cube, cut = load(path), load(path, band="4:16TeV", pixel=360, psf="none")
    np.testing.assert_allclose(
        predicted(cut, 2.5)[:, 5, 7], predicted(cube, 2.5)[2:, 10:12, 14:16].mean(axis=(1, 2)), rtol=3e-3
    )
    assert cut.instrument.psf is None


def test_missing_parts_are_named(tmp_path):
    cube = load(dataset(tmp_path / "dataset.fits", without=("EDISP", "PSF")))
    wanted = 1e-7 * -np.diff(TRUE**-1.0)[1:5] * EXPOSURE[1:5, 12, 22]
    np.testing.assert_allclose(predicted(cube, 2)[:, 12, 22], wanted, rtol=3e-3)
    assert noted(cube, "no energy dispersion and no PSF")


def test_two_datasets_are_not_merged(tmp_path):
    with pytest.raises(InputError, match="--joint"):
        load([dataset(tmp_path / "one.fits"), dataset(tmp_path / "two.fits")])


def real(name):
    if "UNWEAVE_DATA" not in os.environ:
        pytest.skip("UNWEAVE_DATA is not set")
    return Path(os.environ["UNWEAVE_DATA"]) / "gamma" / name


# MapDataset.npred_signal() of gammapy 2.1 for a point source in one pixel, summed over the image.
GAMMAPY = {
    ("hess_crab_023523_dataset", 37, 37, 1.5): [16.67, 16.91, 17.55, 17.08, 15.44, 13.25, 11.18, 9.287],
    ("hess_crab_023523_dataset", 37, 37, 3.5): [12.03, 5.797, 2.711, 1.133, 0.447, 0.1647, 0.0586, 0.02031],
    ("hess_crab_023523_dataset", 37, 57, 2.5): [12.69, 8.326, 5.545, 3.494, 2.06, 1.189, 0.6706, 0.3697],
    ("fermi-3fhl-gc-dataset", 99, 201, 2.5): [943.1, 550.9, 323.7, 193.5, 114.7, 67.2, 39.22, 22.9],
}


@pytest.mark.parametrize(("name", "y", "x", "index"), GAMMAPY)
def test_the_counts_of_a_point_source_are_gammapys(name, y, x, index):
    cube, wanted = load(real(f"{name}.fits.gz")), GAMMAPY[name, y, x, index]
    point = np.zeros(cube.shape)
    point[:, y, x] = 1
    counts = (predicted(cube, index) * cube.instrument.psf.apply(point)).sum(axis=(1, 2))[: len(wanted)]
    np.testing.assert_allclose(counts, wanted, rtol=0.035)
    assert counts.sum() == pytest.approx(sum(wanted), rel=0.005)


def test_a_bare_list_warns_that_its_responses_are_unused():
    assert "unused-responses" in [note.code for note in load(real("hess_dl3_020136.fits.gz")).notes]
