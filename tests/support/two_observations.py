"""Two observations of a cluster, as files. The first has a gap and vignetting; the second has a smaller field."""

import numpy as np

from support.telescopes import write_planes

CLUSTER = 4e3 * np.array([9, 8, 6, 4, 3, 2, 1, 0.5]) / 33.5
SKY, PARTICLES = np.linspace(3, 1, 8), np.full(8, 1.0)
_Y, _X = np.indices((40, 40)) - 19.5
GAP, FAR = np.abs(_X - 5) < 1, np.hypot(_X, _Y) > 20
EXPOSURE = np.where(GAP, 0.15, 1) / (1 + (_X**2 + _Y**2) / 15**2)


def cluster(x, y):
    """Its share of the light in a square arcsecond."""
    return np.exp(-(x**2 + y**2) / (2 * 4.0**2)) / (2 * np.pi * 4.0**2)


def write_first(folder, *, depth=10, even=False):
    """The files of the counts and of the exposure map, and the expected cluster and background."""
    exposure, live = np.ones((2, 40, 40)) if even else (EXPOSURE, np.where(GAP, 0.15, 1))
    light = depth * CLUSTER[:, None, None] * cluster(_X, _Y) * exposure
    background = depth * (SKY[:, None, None] * exposure + PARTICLES[:, None, None] * live)
    counts = _write(folder / "first.fits", light + background, 0)
    return counts, write_planes(folder / "exposure.fits", 1000 * exposure, "s"), light, background


def write_second(folder, name="second.fits", **cards):
    """30 × 30 pixels, and a third of the first's light. Returns the file, and the expected cluster."""
    y, x = np.indices((30, 30)) - 14.5
    light = 10 / 3 * CLUSTER[:, None, None] * cluster(x, y)
    return _write(folder / name, light + 2.0, 1, **cards), light


def _write(path, expected, seed, **cards):
    counts = np.random.default_rng(seed).poisson(expected)
    return write_planes(path, counts, "count", EXPOSURE=1000.0, TELESCOP="XMM", **cards)
