"""Whether a compact peak is a knot of the components, or has a spectrum of its own."""

import numpy as np
from scipy import ndimage
from scipy.optimize import lsq_linear
from scipy.special import chdtrc

from unweave.core.arrays import Floats, Ints
from unweave.core.models.projection import unit_rows
from unweave.core.models.terms.model import as_terms
from unweave.core.separation import starlet
from unweave.core.separation.fit.curvature import Curvature
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.likelihood import Poisson
from unweave.core.separation.fit.photometry import Measurement, broadly
from unweave.core.separation.fit.points import Point
from unweave.core.separation.fit.scene import ModelledComponent, Scene
from unweave.core.separation.fit.search import moving_axis, trial_places
from unweave.core.separation.linear import bin_images
from unweave.core.separation.point_sources import stamp_around

# Below this chance of being a knot, a peak is a suspect.
SUSPECT = 0.2
# Spectra are compared in each of these numbers of bands that leaves so many σ of signal in one.
_BANDS, _BAND_SIGNAL = (8, 24, 72), 4.0
# How far a knot may be from a mixture: anywhere, and under a line, whose profile is seldom Gaussian, as shares of its
# spectrum; in units of a parameter map's scatter; and towards the spectrum around it, in units of the brightness there.
_CALIBRATION, _LINE_PROFILE, _LOCAL_SCATTER, _CONTRAST = 0.01, 0.25, 0.5, 1.0
# A wide peak may be a core with a gradient: its coordinates drift by this much for each pixel of width beyond these.
_DRIFT, UNRESOLVED = 0.1, 2.5
# The scene's misfit is measured in cells of 3 × 3 pixels with this χ² of signal in a channel, if there are enough, and
# beyond what this error in the noise's level would give. A knot may be this many times further off.
_BRIGHT, _FEWEST_CELLS, _NOISE_LEVEL, _MISFIT_MARGIN = 3.0, 30, 0.1, 2.0
# A knot's abundances may stray by so many times the scatter of their maps.
_COMPOSITION = 5.0


def local_columns(scene: Scene, dataset: Dataset, point: Point) -> tuple[Floats, Floats, Ints]:
    """What a knot of the components could emit at a point.

    Returns their (n, channels) spectra there, the (k, channels) changes that a knot's own parameters may make to those,
    and the (k,) component of each change.
    """
    spectra, slack, owners = [], [], []
    drift = _DRIFT * max(point.profile.fwhm - UNRESOLVED, 0)
    for index, component in enumerate(scene.components):
        if not isinstance(component, ModelledComponent):
            spectra.append(component.spectrum)
            continue
        spectrum, *slopes = component.tangents_at(component.coordinates(_pixel(dataset, point))[0])
        spectra.append(spectrum)
        terms = as_terms(component.model)
        for axis, slope in enumerate(slopes):
            own = terms is not None and not terms.is_line and axis in terms.decoder.linear
            if size := np.hypot((_COMPOSITION if own else _LOCAL_SCATTER) * scene.scatter(index, axis), drift):
                slack.append(slope * size)
                owners.append(index)
    return np.array(spectra), np.reshape(slack, (-1, len(dataset.flux))), np.array(owners, int)


def line_freedom(scene: Scene, dataset: Dataset, point: Point, index: int) -> Floats | None:
    """For a component of lines with free ratios, (k, channels) spectra that span what a clump of its gas may emit.

    They are its spectrum and derivatives at the point, and the same at the velocity of the point's own lines.
    """
    component = scene.modelled[index]
    if (model := as_terms(component.model)) is None or not (model.is_line and model.decoder.linear):
        return None
    places = component.coordinates(_pixel(dataset, point))
    if (axis := moving_axis(component)) is not None:
        trials = trial_places(scene, index, axis)
        best = np.argmax(unit_rows(component.spectra_at(trials)) @ (point.spectrum - np.median(point.spectrum)))
        places = np.vstack([places, trials[best]])
    return unit_rows(component.tangents_at(places).reshape(-1, len(dataset.flux)))


def _nearest_spectrum(component: ModelledComponent, point: Point) -> Floats:
    """(channels,): the component's spectrum at the parameters that fit a source best."""
    spectrum, weights = np.zeros((2, len(component.live)))
    spectrum[component.live] = point.spectrum / component.gain
    weights[component.live] = component.gain / (broadly(point.noise) + 1e-100)
    return component.spectra_at(component.model.project(spectrum, weights=weights / weights.max()).coordinates)


def _pixel(dataset: Dataset, point: Point) -> Ints:
    """(1,): the nearest in the flattened image."""
    row, column = np.clip([round(point.y), round(point.x)], 0, np.subtract(dataset.shape, 1))
    return np.array([row * dataset.shape[1] + column])


class KnotTest:
    """Tests peaks against the hypothesis that they are knots: mixtures of the scene's components.

    ``misfit`` is the share by which the scene typically misses bright, diffuse light. If the test is `lenient`, a
    knot may be missed by as much, in the same channels. ``excess`` (ny, nx) is each pixel's χ² beyond the noise.
    """

    def __init__(self, dataset: Dataset, scene: Scene, curvature: Curvature, *, lenient: bool = True) -> None:
        self.dataset, self.scene, channels = dataset, scene, len(dataset.flux)
        power = curvature.power
        inside = scene.multipliers(dataset.field.footprint).any(axis=0)
        # Counts are weighed as if the maps were a little brighter, which lowers χ² all around a faint place.
        excess = curvature.excess.reshape(dataset.shape)
        self.excess = excess - np.minimum(starlet.smoothed(excess, 3, dataset.field.footprint), 0)
        self._images = np.array([self.excess.ravel(), power, np.ones(len(power))]).reshape(
            3, *dataset.shape
        ) * inside.reshape(dataset.shape)
        excess, power, pixels = bin_images(self._images, 3)
        bright = power > _BRIGHT * channels * np.maximum(pixels, 1)
        shares = np.maximum(excess - _NOISE_LEVEL * channels * pixels, 0)[bright] / power[bright]
        self.misfit = float(np.sqrt(np.median(shares))) if lenient and bright.sum() >= _FEWEST_CELLS else 0.0
        where = ndimage.uniform_filter1d(np.maximum(curvature.channel_excess, 0), 3)
        self._missed = self.misfit * np.sqrt(np.abs(where) / (where.sum() + 1e-300))
        self._lines = {
            index: component.spectra_at(trial_places(scene, index, axis))
            for index, component in scene.modelled.items()
            if (axis := moving_axis(component)) is not None
        }

    def has_residuals(self, y: float, x: float, fwhm: float) -> bool:
        """Whether the scene leaves more than the noise at a place, which is quicker to tell than `chance`."""
        excess, power, pixels = self._images[:, *stamp_around(y, x, int(fwhm / 2), self.dataset.shape)].sum(axis=(1, 2))
        allowed = (self.misfit**2 + (_CALIBRATION / 4) ** 2) * power + np.sqrt(2 * pixels * len(self.dataset.flux))
        return bool(excess > allowed or not pixels)

    def chance(self, measured: Measurement, *, any_parameters: bool = False, any_colour: bool = False) -> float:
        """The probability that a knot of the components would be as far from their mixtures as this source is.

        With `any_parameters`, it may also hold each model's nearest spectrum, as the cool core of a cluster does. With
        `any_colour`, it may hold each free spectrum with another slope, as the middle of a bulge does.
        """
        dataset, point, channels = self.dataset, measured.point, len(self.dataset.flux)
        spectra, slack, owners = local_columns(self.scene, dataset, point)
        near = stamp_around(point.y, point.x, 0, dataset.shape)
        absent = [index for index, support in self.scene.known.supports.items() if not support[near].any()]
        size, lifted = np.abs(broadly(point.spectrum)), point.spectrum - np.median(point.spectrum)
        allowance = _CALIBRATION * size + _MISFIT_MARGIN * self._missed * np.linalg.norm(size)
        for index in self._lines.keys() - absent:  # a line is the component's at any velocity
            trials = self._lines[index]
            line = trials[np.argmax(trials @ lifted / (np.linalg.norm(trials, axis=1) + 1e-300))]
            under = np.maximum(*(np.abs(one) / (np.abs(one).max() + 1e-300) for one in (line, spectra[index])))
            spectra = np.vstack([spectra, line])
            if self.scene.modelled[index].is_line:
                under = ndimage.maximum_filter1d(under, 2 * round(under.sum() / 8) + 3)
                allowance += _LINE_PROFILE * under * np.max(np.abs(lifted) * under)
        for index in self.scene.modelled.keys() - absent if any_parameters else ():
            spectra = np.vstack([spectra, _nearest_spectrum(self.scene.modelled[index], point)])
        for index in self.scene.free.keys() - absent if any_colour else ():
            spectra = np.vstack([spectra, spectra[index] * np.linspace([0, 1], [1, 0], channels).T])
        spectra[absent] = 0
        # Bands that share out the source's signal and the channels, half and half.
        edges = np.cumsum(size * dataset.flux / (size @ dataset.flux + 1e-300) + 1 / channels)
        signal = (point.spectrum @ dataset.flux) ** 2 / (point.noise**2 @ dataset.flux**2 + 1e-100)
        most = max(signal / _BAND_SIGNAL**2 if dataset.likelihood.counts else channels, _BANDS[0])
        chances = []
        for count in sorted({min(max(count, len(spectra) + 3), channels) for count in _BANDS if count <= most}):
            bands = np.eye(count)[np.minimum((edges / edges[-1] * count).astype(int), count - 1)].T
            bands = bands[bands.any(axis=1)] * (1 / dataset.whitening if dataset.likelihood.counts else 1)
            chances.append(
                _chance_in_bands(dataset, self.scene, measured, bands, (spectra, slack, owners), bands @ allowance)
            )
        return min(min(chances) * len(chances), 1.0)


def _chance_in_bands(
    dataset: Dataset,
    scene: Scene,
    measured: Measurement,
    bands: Floats,
    local: tuple[Floats, Floats, Ints],
    allowance: Floats,
) -> float:
    """The χ² p-value of a source's spectrum as a mixture of the components', compared in broad bands.

    `bands` (bands, channels) sums a spectrum, `local` is as from `local_columns`, and `allowance` (bands,) is a
    systematic error.
    """
    point, (spectra, slack, owners) = measured.point, local
    values, columns = bands @ point.spectrum, spectra @ bands.T
    if (dof := len(bands) - len(scene.components)) < 1 or values.sum() <= 0:
        return 1.0
    around = bands @ point.surroundings / (point.image.max() + 1e-300)
    lowest = np.full(len(columns), -np.inf)
    if dataset.likelihood.counts and len(scene.modelled) == len(scene.components):
        # Beside a knot of one component, another can dip by some of its brightness.
        lowest = -0.5 * np.abs(around).sum() * columns.any(axis=1) / (np.abs(columns).sum(axis=1) + 1e-300)
    variance = bands**2 @ point.noise**2 * (1 + 2 * dataset.between_channels)
    if isinstance(dataset.likelihood, Poisson):  # a band without a photon is not certain
        variance += bands**2 @ (measured.self_noise * dataset.likelihood.photon[:, 0]) / np.count_nonzero(bands, axis=1)
    whole = np.linalg.norm(point.spectrum) * spectra.any(axis=1) / (np.linalg.norm(spectra, axis=1) + 1e-300)
    amounts, chance = whole / 2, 1.0
    for _ in range(2):
        loose = np.vstack([slack @ bands.T * amounts[owners, None], _CONTRAST * around])
        covariance = np.diag(variance + allowance**2 + 1e-300) + loose.T @ loose
        root = np.linalg.cholesky(covariance + 1e-12 * np.trace(covariance) * np.eye(len(values)))
        design, target = np.linalg.solve(root, columns.T), np.linalg.solve(root, values)
        sizes = np.linalg.norm(design, axis=0) + ~design.any(axis=0)
        fit = lsq_linear(design / sizes, target, (lowest * sizes, np.inf), "bvls")
        chance, amounts = float(chdtrc(dof, 2 * fit.cost)), np.minimum(np.abs(fit.x / sizes), whole)
        if chance > SUSPECT and not len(slack):
            break
        if dataset.likelihood.counts:  # counts that fell short by chance must not look certain
            expected = measured.sky_noise + measured.self_noise * (fit.x / sizes @ spectra)
            variance = np.maximum(variance, bands**2 @ expected)
    return chance
