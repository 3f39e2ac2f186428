"""What a result keeps of its errors, so that those of any region can be found without the cube."""

from dataclasses import dataclass

from unweave.core.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """The covariance of n maps and of the D parameters of their models, of which d have maps, as independent parts.

    Fluxes are in ``units`` (n,) of each map, so that single precision holds them. Parameters are in their models'
    coordinates, and ``parameters`` (D, 2) lists their components and axes. ``mapped`` (d,) are places in that list.
    ``shares`` (n, ny, nx) are the weights of the components' mean parameters.

    1. The ``noise`` (n, ny, nx) of each pixel, given the spectra. Its correlation between pixels multiplies the
       variance of a wide sum by ``correlation``.
    2. m modes, each a 1σ change of what all pixels share. One moves the parameters by its ``level_modes`` (m, D) and
       ``map_modes`` (m, d, cells), and the fluxes by its ``flux_modes`` (m, n, cells).
    3. The parameter maps' splines, given those: their Fisher ``information`` (d, d, cells), ``log_stiffness`` (d,) and
       knot ``spacing`` in pixels. ``slopes`` (n, d, cells) are the fluxes' derivatives by the maps.
    4. The level of a background that was found in the data. ``empty_sky`` (2, n, cells) is the flux that a 1σ change
       of it moves, and the covariance of that change with the pixels' own noise.
    5. The ``mixture`` [k, i] of free spectra: the share of component i's flux that may be component k's.

    Cells are two axes, of squares of ``side`` pixels. ``light`` (ny, nx) is each pixel's share of its cell's light.
    """

    units: Floats
    parameters: Ints
    mapped: Ints
    shares: Floats
    noise: Floats
    correlation: float
    level_modes: Floats
    map_modes: Floats
    flux_modes: Floats
    information: Floats
    log_stiffness: Floats
    spacing: float
    slopes: Floats
    empty_sky: Floats
    mixture: Floats
    side: int
    light: Floats
