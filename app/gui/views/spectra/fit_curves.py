"""What the spectrum panel draws: data, errors, stacked components and residuals."""

from collections.abc import Sequence

import numpy as np

from unweave.app.gui.views.images.point_marks import POINT_COLOUR
from unweave.app.gui.views.spectra.spectrum_plot import Area, Curve
from unweave.app.gui.views.sums import Extracted
from unweave.app.gui.views.theme import current_theme
from unweave.core.arrays import Floats
from unweave.core.products.palette import component_colour


def spectrum_curves(
    extracted: Extracted, counts: bool, mean: bool, errors: bool, names: Sequence[str] | None
) -> tuple[list[Curve], list[Area]]:
    """The data and, unless `names` is None, the fit. Negative components are stacked downwards from zero."""
    divisor = _divisor(extracted, mean)
    values = extracted.values / divisor
    curves, areas = [], []
    if names is not None and extracted.parts is not None:
        layers = [
            (part, component_colour(index), names[index] if index < len(names) else f"Component {index}")
            for index, part in enumerate(extracted.parts)
        ]
        if extracted.points is not None:
            layers.append((extracted.points, POINT_COLOUR, "Point sources"))
        if extracted.background is not None:
            layers.insert(0, (extracted.background, current_theme().muted, "Background"))
        above, below = np.zeros((2, len(values)))
        for part, colour, name in layers:
            part = part / divisor
            start = np.where(part < 0, below, above)
            areas.append(Area(start, start + part, colour, name, opacity=0.7))
            above, below = above + part.clip(min=0), below + part.clip(max=0)
        if (below < 0).any():  # The top of the stack is then not the fit.
            curves.append(Curve(above + below, current_theme().warning, "Fit", steps=True))
    variance = extracted.variance if extracted.variance is not None else extracted.values if counts else None
    if errors and variance is not None:
        error = np.sqrt(variance.clip(min=0)) / divisor
        areas.append(Area(values - error, values + error, opacity=0.18, framed=False))
    return [*curves, Curve(values, label="Data" if names is not None else "", steps=True)], areas


def residual_curves(extracted: Extracted, counts: bool, mean: bool) -> tuple[Curve, Area | None]:
    """Data less fit: in σ, with the ±1σ band, when the noise is known, and otherwise in the data's unit.

    The variance of counts is the fitted count, as most channels of one pixel hold no photon.
    """
    parts = np.zeros((1, 1)) if extracted.parts is None else extracted.parts
    model = parts.sum(axis=0) + sum(one for one in (extracted.background, extracted.points) if one is not None)
    variance = extracted.variance
    if variance is None and counts:
        variance = np.where(model > 0, model, np.maximum(extracted.values, 1))
    residual = extracted.values - model
    if variance is None:
        return Curve(residual / _divisor(extracted, mean), steps=True), None
    sigma = np.sqrt(np.where(variance > 0, variance, np.nan))
    return Curve(residual / sigma, steps=True), one_sigma(len(residual))


def one_sigma(channels: int) -> Area:
    return Area(-np.ones(channels), np.ones(channels), opacity=0.12)


def _divisor(extracted: Extracted, mean: bool) -> Floats | float:
    return np.maximum(extracted.pixels, 1) if mean else 1.0
