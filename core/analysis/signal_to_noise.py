"""How far each component stands above the noise in each pixel, and a cut of its parameter maps by that."""

from dataclasses import replace
from typing import Any

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.errors import InputError
from unweave.core.separation.parameter_map import ParameterMap
from unweave.core.separation.result import Result


def signal_to_noise(result: Result, index: int) -> Floats | None:
    """(ny, nx): |denoised flux| / σ, where σ is the error of the component's flux from that pixel's data alone.

    None if the result has no errors of pixels.
    """
    if result.error_model is not None:
        noise = result.error_model.noise[index] * result.error_model.units[index]
    elif result.maps_error is not None:
        noise = result.maps_error[index]
    else:
        return None
    signal = np.abs(result.denoised_maps[index])
    return np.asarray(np.divide(signal, noise, out=np.full(signal.shape, np.nan), where=noise > 0))


def bright_enough(result: Result, min_snr: float) -> Result:
    """The result with each parameter map blank where its component's `signal_to_noise` is below `min_snr`.

    The maps' means stay those of the whole field.
    """
    if not 0 <= min_snr < np.inf:
        raise InputError(f"The cut in signal to noise is a number of 0 or more, not {min_snr}.")

    def cut(one: ParameterMap) -> ParameterMap:
        if (ratio := signal_to_noise(result, one.component)) is None:
            raise InputError("This result has no errors of pixels to cut by. Repeat its run, or leave the cut out.")
        images = {name: image for name, image in vars(one).items() if isinstance(image, np.ndarray)}
        blanked: dict[str, Any] = {name: np.where(ratio >= min_snr, image, np.nan) for name, image in images.items()}
        return replace(one, **blanked)

    return replace(result, parameter_maps=tuple(map(cut, result.parameter_maps))) if min_snr else result
