"""Lists of point sources."""

from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.data.regions import region_centres
from unweave.core.errors import InputError
from unweave.core.io.region_file import region_text


def read_points(name: str, cube: Cube) -> Floats:
    """(k, 2): the x and y, from 0, of those sources of a region file that lie in the cube's field."""
    places = region_centres(region_text(name), cube.wcs)
    inside = ((places > -0.5) & (places < [cube.shape[2] - 0.5, cube.shape[1] - 0.5])).all(axis=1)
    if not inside.any():
        raise InputError(f"None of the {len(places)} sources of {name} lies in the field. Check their coordinates.")
    return places[inside]
