"""Whether a compact peak is a knot of the components, or has a spectrum of its own."""

import numpy as np
from scipy import ndimage
from scipy.optimize import lsq_linear
from scipy.special import chdtrc

from unweave.core.arrays import Floats, Ints
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.likelihood import Poisson
from unweave.core.separation.fit.photometry import Measurement
from unweave.core.separation.fit.points import Point
from unweave.core.separation.fit.scene import ModelledComponent, Scene

# Below this chance of being a knot, a peak is a suspect.
SUSPECT = 0.2
# Spectra are compared in each of these numbers of bands that leaves so many σ of signal in one.
_BANDS, _BAND_SIGNAL = (8, 24, 72), 4.0
# How far a knot may be from a mixture: anywhere, and under a line, whose profile is seldom Gaussian, as shares of its
# spectrum; in units of a parameter map's scatter; and towards the spectrum around it, in units of the brightness there.
_CALIBRATION, _LINE_PROFILE, _LOCAL_SCATTER, _CONTRAST = 0.01, 0.25, 0.5, 1.0
# A wide peak may be a core with a gradient: its coordinates drift by this much for each pixel of width beyond these.
_DRIFT, _UNRESOLVED = 0.1, 2.5


def broadly(spectrum: Floats) -> Floats:
    """A spectrum smoothed, so that weights that follow it do not follow its noise."""
    return np.asarray(ndimage.uniform_filter1d(spectrum, max(len(spectrum) // _BANDS[1], 1)))


def local_columns(scene: Scene, dataset: Dataset, point: Point) -> tuple[Floats, Floats, Ints]:
    """The components' spectra at a point; the changes that a knot's parameters may make to them; and whose each is."""
    row, column = (
        int(np.clip(round(at), 0, side - 1)) for at, side in zip((point.y, point.x), dataset.shape, strict=True)
    )
    spectra, slack, owners = [], [], []
    drift = _DRIFT * max(point.profile.fwhm - _UNRESOLVED, 0)
    for index, component in enumerate(scene.components):
        if not isinstance(component, ModelledComponent):
            spectra.append(component.spectrum)
            continue
        spectrum, *slopes = component.tangents_at(component.coordinates(np.array([row * dataset.shape[1] + column]))[0])
        spectra.append(spectrum)
        for axis, slope in enumerate(slopes):
            if size := np.hypot(_LOCAL_SCATTER * scene.scatter(index, axis), drift):
                slack.append(slope * size)
                owners.append(index)
    return np.array(spectra), np.reshape(slack, (-1, len(dataset.flux))), np.array(owners, int)


def chance_of_mixture(dataset: Dataset, scene: Scene, measured: Measurement) -> float:
    """The probability that a knot of the components would be as far from their mixtures as this source is."""
    point, channels = measured.point, len(dataset.flux)
    spectra, slack, owners = local_columns(scene, dataset, point)
    allowance = _CALIBRATION * np.abs(broadly(point.spectrum))
    for index, component in scene.modelled.items():
        if component.is_line:  # a line is the component's at any velocity
            gain = dataset.field.on_all_channels(component.gain / component.gain.max())
            target = dataset.field.on_all_channels((point.spectrum - np.median(point.spectrum)) / component.gain)
            line = component.spectra_at(component.model.project(target, weights=gain, exact=False).coordinates)
            spectra, under = (
                np.vstack([spectra, line]),
                np.maximum(line / line.max(), spectra[index] / spectra[index].max()),
            )
            under = ndimage.maximum_filter1d(under, 2 * round(line.sum() / line.max() / 4) + 3)
            allowance += _LINE_PROFILE * under * np.max(np.abs(point.spectrum - np.median(point.spectrum)) * under)
    # Bands that share out the source's signal and the channels, half and half.
    shares = np.maximum(broadly(point.spectrum), 0) * dataset.flux
    edges = np.cumsum(shares / (shares.sum() + 1e-300) + 1 / channels)
    signal = (point.spectrum @ dataset.flux) ** 2 / (point.noise**2 @ dataset.flux**2 + 1e-300)
    most = max(signal / _BAND_SIGNAL**2 if dataset.likelihood.positive else channels, _BANDS[0])
    chances = []
    for count in sorted({min(max(count, len(spectra) + 3), channels) for count in _BANDS if count <= most}):
        bands = np.eye(count)[np.minimum((edges / edges[-1] * count).astype(int), count - 1)].T
        bands = bands[bands.any(axis=1)] * (1 / dataset.whitening if dataset.likelihood.positive else 1)
        chances.append(_chance_in_bands(dataset, scene, measured, bands, (spectra, slack, owners), bands @ allowance))
    return min(min(chances) * len(chances), 1.0)


def _chance_in_bands(
    dataset: Dataset,
    scene: Scene,
    measured: Measurement,
    bands: Floats,
    local: tuple[Floats, Floats, Ints],
    allowance: Floats,
) -> float:
    """`bands` (bands, channels) sums a spectrum. `local` is as from `local_columns`."""
    point, (spectra, slack, owners) = measured.point, local
    values, columns = bands @ point.spectrum, spectra @ bands.T
    if (dof := len(bands) - len(scene.components)) < 1 or values.sum() <= 0:
        return 1.0
    around = bands @ point.smooth[:, 0] / (point.image.max() + 1e-300)
    lowest = np.full(len(columns), -np.inf)
    if dataset.likelihood.positive and len(scene.modelled) == len(scene.components):
        # Beside a knot of one component, another can dip by some of its brightness.
        lowest = -0.5 * np.abs(around).sum() / (np.abs(columns).sum(axis=1) + 1e-300)
    variance = bands**2 @ point.noise**2 * (1 + 2 * dataset.between_channels)
    if isinstance(dataset.likelihood, Poisson):  # a band without a photon is not certain
        variance += bands**2 @ (measured.self_noise * dataset.likelihood.photon[:, 0]) / np.count_nonzero(bands, axis=1)
    whole = np.linalg.norm(point.spectrum) / (np.linalg.norm(spectra, axis=1) + 1e-300)
    amounts, chance = whole / 2, 1.0
    for _ in range(2):
        loose = np.vstack([slack @ bands.T * amounts[owners, None], _CONTRAST * around])
        covariance = np.diag(variance + allowance**2 + 1e-300) + loose.T @ loose
        root = np.linalg.cholesky(covariance + 1e-12 * np.trace(covariance) * np.eye(len(values)))
        design, target = np.linalg.solve(root, columns.T), np.linalg.solve(root, values)
        sizes = np.linalg.norm(design, axis=0) + 1e-300
        fit = lsq_linear(design / sizes, target, (lowest * sizes, np.inf), "bvls")
        chance, amounts = float(chdtrc(dof, 2 * fit.cost)), np.minimum(np.abs(fit.x / sizes), whole)
        if chance > SUSPECT and not len(slack):
            break
        if dataset.likelihood.positive:  # counts that fell short by chance must not look certain
            expected = measured.sky_noise + measured.self_noise * (fit.x / sizes @ spectra)
            variance = np.maximum(variance, bands**2 @ expected)
    return chance
