"""Smooth spectra for any waveband, and a user's own function."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from unweave.core.arrays import Floats
from unweave.core.errors import InputError
from unweave.core.models.families.base import Family, Options, Values, option_choice
from unweave.core.models.families.brightness import NAMED
from unweave.core.models.families.spectrometer import Spectrometer
from unweave.core.models.parameter import Parameter

# hc/k in Å K.
SECOND_RADIATION = 1.438776877e8


def continuum(spectrometer: Spectrometer, options: Options) -> Family:
    spectrometer.require_physical("continuum")
    pivot = float(np.mean(spectrometer.band))

    def spectra(values: Values) -> Floats:
        return spectrometer.integrate(lambda x: (np.maximum(x, 1e-6 * pivot) / pivot) ** values["index"][:, None])

    index = Parameter(name="index", lo=-4, hi=4)
    notes = spectrometer.bias_notes("continuum")
    return Family(
        "continuum", (index,), spectra, {"index": (-50, 50)}, notes, log_scale=lambda v: v["index"] * np.log(pivot)
    )


def modified_blackbody(spectrometer: Spectrometer, options: Options) -> Family:
    spectrometer.require_physical("modified-blackbody")
    known = None if "flux" in options else spectrometer.brightness
    stated = known or NAMED[option_choice(options, "flux", tuple(NAMED), "fnu")]
    # Photons go as ν² / (exp(hν/kT) − 1) per unit of frequency, and as ν⁴ / (…) per unit of wavelength.
    power = 2 + 2 * spectrometer.on_wavelengths - stated.photon_power(on_wavelengths=spectrometer.on_wavelengths)
    shortest, longest = np.sort(spectrometer.angstrom(np.array(spectrometer.band)))
    coldest = max(SECOND_RADIATION / longest / 15, SECOND_RADIATION / shortest / 200, 3.0)
    hottest = max(SECOND_RADIATION / shortest / 1.5, 100.0)
    parameters = (
        Parameter(name="temperature", lo=float(f"{coldest:.1g}"), hi=float(f"{hottest:.1g}"), unit="K", log=True),
        Parameter(name="beta", lo=0, hi=2.5),
    )

    def spectra(values: Values) -> Floats:
        def brightness(x: Floats) -> Floats:
            wavelength = spectrometer.angstrom(x)
            ratio = SECOND_RADIATION / (wavelength * values["temperature"][:, None])
            exponent = (power + values["beta"][:, None]) * np.log(longest / wavelength)
            return np.asarray(np.exp(exponent - ratio) / -np.expm1(-ratio))

        return spectrometer.integrate(brightness)

    notes = spectrometer.bias_notes("modified-blackbody")
    if not known and "flux" not in options:
        notes += ("The cube's unit was taken to be per unit frequency, like Jy. If not, set the option flux.",)
    allowed = {"temperature": (1.0, 1e12), "beta": (-3.0, 6.0)}
    return Family(
        "modified-blackbody",
        parameters,
        spectra,
        allowed,
        notes,
        log_scale=lambda v: -(power + v["beta"]) * np.log(longest),
    )


def from_function(
    function: Callable[..., ArrayLike], spectrometer: Spectrometer, ranges: Mapping[str, tuple[float, float]]
) -> Family:
    """``function(x, **parameters)`` gives the spectrum per unit of the axis, at points `x` in the axis's unit."""
    name = getattr(function, "__name__", "function").strip("<>")
    parameters = tuple(
        Parameter.checked(name=key, lo=lo, hi=hi, log=0 < 30 * lo <= hi) for key, (lo, hi) in ranges.items()
    )

    def spectra(values: Values) -> Floats:
        def density(x: Floats) -> Floats:
            rows = [dict(zip(values, map(float, row), strict=True)) for row in zip(*values.values(), strict=True)]
            found = np.array([function(x.copy(), **row) for row in rows], float)
            if found.shape != (len(rows), len(x)):
                raise InputError(f"{name}(x, ...) must return one value for each x, not shape {found.shape[1:]}.")
            return found

        return spectrometer.integrate(density)

    return Family(name, parameters, spectra, notes=spectrometer.bias_notes(name))
