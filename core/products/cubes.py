"""The expected cube, made a few rows at a time."""

from dataclasses import replace

from numpy.typing import ArrayLike

from unweave.core.analysis.parts import Part
from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.data.disk import room_for
from unweave.core.errors import InputError
from unweave.core.io.load import as_cube
from unweave.core.separation.mapping.fitted import check_shape, part_for
from unweave.core.separation.result import Result


def expected(cube: Cube | ArrayLike, result: Result) -> Floats:
    """Return the cube that a result predicts, without noise.

    It is the sum of the denoised maps, each times its component's spectrum in that pixel, and of the point sources and
    the background, all as the instrument sees them.

    Parameters
    ----------
    cube
        The cube that the result was made from. After a joint fit, it may be any of the observations.
    result
        The result of separating it.

    Returns
    -------
    numpy.ndarray
        (channels, ny, nx), in the unit of the data. It is NaN outside the field of view. Masked voxels within the
        field have a value.
    """
    if not isinstance(result, Result):
        raise InputError("expected takes a cube and then its result: expected(cube, result).")
    given = as_cube(cube)
    result = part_for(given, result)
    check_shape(given, result)
    values = room_for((len(result.spectral), *result.maps.shape[1:]), result.maps.dtype.newbyteorder("="))
    for pixels, found in Part("fit").blocks(None, replace(result, maps=result.denoised_maps)):
        values.reshape(len(values), -1)[:, pixels] = found
    return values
