"""Whole separations, judged by the physics that they report."""

import numpy as np
import pytest
from astropy.io import fits
from scipy.optimize import curve_fit
from scipy.stats import norm

from support.instruments import mekal, wabs
from support.observations import write_events
from unweave.core import load, separate


def readings(component):
    return {parameter.name: parameter.value for parameter in component.parameters}


def chandra(data):
    """Energy edges, the matrix in cm², and the channels' energies, read without Unweave."""
    with fits.open(data / "responses/acisi_aimpt_cy21.rmf") as hdus:
        rows, bounds = hdus["MATRIX"].data, hdus["EBOUNDS"].data
        matrix = np.zeros((len(rows), len(bounds)))
        for line, row in zip(matrix, rows, strict=True):
            groups = zip(np.ravel(row["F_CHAN"]), np.ravel(row["N_CHAN"]), strict=True)
            line[np.concatenate([np.arange(first - 1, first - 1 + count) for first, count in groups])] = row["MATRIX"]
        edges = np.append(rows["ENERG_LO"], rows["ENERG_HI"][-1]).astype(float)
        channels = np.array([bounds["E_MIN"], bounds["E_MAX"]], float)
    arf = fits.getdata(data / "responses/chandra_acis_i.arf")
    area = np.interp((edges[1:] + edges[:-1]) / 2, (arf["ENERG_LO"] + arf["ENERG_HI"]) / 2, arf["SPECRESP"])
    return edges, matrix * area[:, None], channels


@pytest.fixture(scope="module")
def simulated(data, tmp_path_factory):
    """A million events of a power law (2.1), a plasma and a line (6.42 keV), in overlapping clumps."""
    edges, matrix, (lo, hi) = chandra(data)
    table_edges, table, kt = mekal(data, 2.5)
    through = np.exp(-0.8 * wabs((edges[1:] + edges[:-1]) / 2))
    photons = (
        -np.diff(edges**-1.1) * through,
        np.diff(np.interp(edges, table_edges[1:], np.cumsum(table))) * through,
        np.diff(norm.cdf(edges, 6.42, 0.03)),
    )
    random, events = np.random.default_rng(5), []
    for spectrum, count in zip(photons, (500_000, 470_000, 30_000), strict=True):
        chances = spectrum @ matrix * (lo > 0.5) * (hi < 8)
        channel = random.choice(len(lo), count, p=chances / chances.sum())
        clump = random.integers(12, size=count)
        places = random.normal(random.uniform(460, 540, (12, 2))[clump], random.uniform(2, 9, (12, 1))[clump])
        events.append(np.c_[places, 1000 * random.uniform(lo[channel], hi[channel])])
    x, y, energy = np.concatenate(events).T.astype(np.float32)
    path = write_events(tmp_path_factory.mktemp("simulated") / "events.fits", x, y, energy=(energy, "eV"))
    responses = {"arf": data / "responses/chandra_acis_i.arf", "rmf": data / "responses/acisi_aimpt_cy21.rmf"}
    return load(path, band="0.5:8keV", background="none", **responses), kt


@pytest.mark.parametrize(("plasma", "name"), [("table:{}/tables/mekal_cie.fits", "kT"), ("thermal", "kt")])
def test_a_simulated_chandra_cube_gives_back_its_physics(data, simulated, plasma, name):
    cube, kt = simulated
    power, thermal, line = map(readings, separate(cube, 3, models=["powerlaw", plasma.format(data), "line"]).components)
    assert power["photon_index"] == pytest.approx(2.1, abs=0.1)
    assert thermal[name] == pytest.approx(kt, rel=0.1)
    assert line["centre"] == pytest.approx(6.42, abs=0.02)  # its error is 0.012


def test_the_muse_filaments_redshift_agrees_with_a_direct_fit(data):
    cube = load(data / "ifu/muse_a478_halpha.fits")
    result = separate(cube, 2, models=["halpha-nii:redshift=0.07:0.1"])
    filaments = result.maps[0] > np.nanpercentile(result.maps[0], 85)
    summed = np.where(cube.valid, cube.data, 0)[:, filaments].sum(axis=1)
    x = cube.spectral.centers.value
    near = np.abs(x - 7135) < 100

    def lines(x, redshift, sigma, halpha, nii, level, slope):
        a, b, c = (np.exp(-0.5 * ((x - rest * (1 + redshift)) / sigma) ** 2) for rest in (6562.80, 6583.45, 6548.05))
        return halpha * a + nii * (b + c / 3) + level + slope * (x - 7135)

    direct = curve_fit(lines, x[near], summed[near] / summed.max(), [0.086, 4, 0.5, 0.5, 0.3, 0])[0]
    # 20 km/s, which is 0.4 of a channel.
    assert readings(result.components[0])["redshift"] == pytest.approx(direct[0], abs=20 / 299792 * (1 + direct[0]))
    assert np.nansum(result.maps[0]) > 0
