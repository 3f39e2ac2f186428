"""What a figure draws over its maps: contours, the beam and the point sources."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from matplotlib.axes import Axes
from matplotlib.patches import Polygon

from unweave.core.arrays import Floats
from unweave.core.data.paths import expanded
from unweave.core.data.sky import transfer
from unweave.core.data.typeset import unit_label
from unweave.core.errors import InputError
from unweave.core.products.figure_options import Box, read_levels
from unweave.core.products.text import one_line, significant
from unweave.core.separation.result import Result

POINT_COLOUR = "#22c3d6"
ContourSource = int | str | PathLike[str]

# A finer image from a file is averaged down to about this many pixels across the figure's field.
_CONTOUR_SIDE = 600


@dataclass(frozen=True, eq=False)
class Contours:
    """An ``image`` whose pixels lie at ``x`` and ``y`` on the maps, and the words for it in a caption."""

    x: Floats
    y: Floats
    image: Floats
    levels: list[float]
    caption: str


def contour_file(source: ContourSource | None) -> Path | None:
    """The file that `source` names, unless it is a component's index or "data"."""
    text = str(source).strip()
    is_own = source is None or isinstance(source, Integral) or text.lstrip("-").isdecimal() or text.lower() == "data"
    return None if is_own else expanded(text)


def find_contours(
    result: Result, source: ContourSource, levels: Sequence[float] | str | None, maps: Floats, unit: str, box: Box
) -> Contours:
    """Those of one of the `maps`, of the "data" summed over the channels, or of a FITS image on any grid."""
    y, x = np.mgrid[box.pixels].astype(float)
    if path := contour_file(source):
        x, y, image, unit = _from_file(path, result, box)
        name = path.name
    elif str(source).strip().lower() == "data":
        if result.observed_image is None:
            raise InputError("This result does not keep the data's image. Draw a component's contours instead.")
        image, unit, name = result.observed_image[box.pixels], result.unit, "the data summed over the channels"
    else:
        index = int(str(source))
        if not 0 <= index < len(maps):
            raise InputError(f"For contours, choose a component from 0 to {len(maps) - 1}, data, or a FITS image.")
        image, name = maps[index][box.pixels], result.components[index].name
    known = image[np.isfinite(image)]
    if min(image.shape) < 2 or not known.size:
        raise InputError(f"There are too few pixels of {name} in the figure's field for contours.")
    chosen = read_levels(levels, known)
    if not any(known.min() < level < known.max() for level in chosen):
        raise InputError(
            f"No contour would show: {name} runs from {significant(known.min(), 3)} to {significant(known.max(), 3)} "
            f"{unit_label(unit)} in the figure's field. Give levels within that."
        )
    label = unit_label(unit)
    listed = f"{', '.join(significant(level, 4) for level in chosen)} {'× ' * label[:1].isdigit()}{label}".strip()
    return Contours(x, y, image, chosen, f"Contours show {one_line(name)} at {listed}.")


def _from_file(path: Path, result: Result, box: Box) -> tuple[Floats, Floats, Floats, str]:
    if result.wcs is None:
        raise InputError("Contours from a file need maps with sky coordinates, and these have none.")
    if not path.is_file():
        raise InputError(f"There is no file {path}. For contours, give a component's index, data, or a FITS image.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with fits.open(path) as hdus:
                for hdu in hdus:
                    shape = hdu.shape if hdu.is_image else ()
                    if (
                        len(shape) >= 2
                        and np.prod(shape[:-2]) == 1
                        and (wcs := WCS(hdu.header, hdus, naxis=2)).has_celestial
                    ):
                        unit = str(hdu.header.get("BUNIT", ""))
                        return *_overlap(hdu.data.reshape(shape[-2:]), wcs, result.wcs, box, path), unit
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError, fits.VerifyError) as error:
        raise InputError(f"{path} cannot be read as a FITS image: {one_line(str(error))[:150]}") from error
    raise InputError(f"{path} has no two-dimensional image with sky coordinates, which contours need.")


def _overlap(image: Any, own: WCS, maps: WCS, box: Box, path: Path) -> tuple[Floats, Floats, Floats]:
    """The part of an image that lies in the box, and the places of its pixels on the maps."""
    across, up = np.meshgrid(np.linspace(box.x0 - 0.5, box.x1 + 0.5, 20), np.linspace(box.y0 - 0.5, box.y1 + 0.5, 20))
    ends = []
    for places, size in zip(transfer(maps, own, across, up), image.shape[::-1], strict=True):
        known = places[np.isfinite(places)]
        ends.append(
            np.clip([known.min() - 1, known.max() + 3], 0, size).astype(int) if known.size else np.zeros(2, int)
        )
    (x0, x1), (y0, y1) = ends
    if min(x1 - x0, y1 - y0) < 2:
        raise InputError(f"{path} does not cover the figure's field. Check that it shows the same sky.")
    step = min(-(-max(x1 - x0, y1 - y0) // _CONTOUR_SIDE), min(x1 - x0, y1 - y0) // 2)
    ny, nx = (y1 - y0) // step, (x1 - x0) // step
    part = image[y0 : y0 + ny * step, x0 : x0 + nx * step].reshape(ny, step, nx, step).mean(axis=(1, 3), dtype=float)
    rows, columns = np.mgrid[:ny, :nx] * step + (step - 1) / 2
    x, y = transfer(own, maps, columns + x0, rows + y0)
    return np.nan_to_num(x), np.nan_to_num(y), np.where(np.isfinite(x + y), part, np.nan)


def draw_contours(axes: Axes, contours: Contours) -> None:
    """In white over a map that is mostly dark, and else in black."""
    under = axes.images[0]
    values: Any = under.get_array()
    colours = under.to_rgba(values[:: -(-len(values) // 200)])
    dark = np.median(colours[..., :3] @ [0.3, 0.6, 0.1]) < 0.4
    image = np.ma.masked_invalid(contours.image)
    axes.contour(contours.x, contours.y, image, contours.levels, colors="white" if dark else "black", linewidths=0.45)


def beam_outline(wcs: WCS, beam: tuple[float, float, float], box: Box) -> Floats:
    """(points, 2): the beam's half-power ellipse in pixels, as it is at the middle of the box, in its lower left."""
    major, minor, angle = beam
    turn = np.linspace(0, 2 * np.pi, 73)
    along, across = major / 2 * np.cos(turn), minor / 2 * np.sin(turn)
    middle = wcs.pixel_to_world((box.x0 + box.x1) / 2, (box.y0 + box.y1) / 2)
    rim = middle.directional_offset_by(
        angle * u.deg + np.arctan2(across, along) * u.rad, np.hypot(along, across) * u.deg
    )
    outline = np.column_stack(wcs.world_to_pixel(rim))
    inset = 0.05 * min(box.x1 - box.x0 + 1, box.y1 - box.y0 + 1) - 0.5
    return np.asarray(outline - outline.min(axis=0) + (box.x0 + inset, box.y0 + inset))


def draw_beam(axes: Axes, outline: Floats) -> None:
    large = np.ptp(outline[:, 0]) > 0.15 * np.ptp(axes.get_xlim())  # The map must show through.
    axes.add_artist(
        Polygon(
            outline, facecolor=(1, 1, 1, 0.3 if large else 1), edgecolor="black", linewidth=0.5, zorder=4, gid="beam"
        )
    )


def mark_points(axes: Axes, result: Result) -> None:
    """A ring where each point source was, since the maps do not hold them."""
    if (sources := result.point_sources) is not None:
        style: dict[str, Any] = {"markersize": 4, "markeredgewidth": 0.5, "fillstyle": "none", "color": POINT_COLOUR}
        axes.plot(sources.x, sources.y, "o", scalex=False, scaley=False, **style)
