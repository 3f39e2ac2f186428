"""Sharing an exposure map out between a cube's time, its response and its relative exposure.

counts = seconds × relative exposure(channel, pixel) × (photons / cm² / s @ the response's matrix).
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import astropy.units as u
import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube, totals
from unweave.core.data.excess import excess_weights
from unweave.core.data.folding import NO_ARF, ONE_RESPONSE, Arf, Rmf, averaging, mean_response
from unweave.core.data.partly_exposed import masked
from unweave.core.data.regridding import Pixels
from unweave.core.data.response import Response
from unweave.core.data.true_energies import energy_centers, interpolation, true_energy_shares
from unweave.core.errors import InputError
from unweave.core.instrument.channel_images import ChannelImages
from unweave.core.instrument.compression import recompressed
from unweave.core.io.exposure_file import Exposure
from unweave.core.io.template import Template
from unweave.core.notes import Note, typed, warning
from unweave.core.progress import Progress

# A channel that takes less than this share of its counts from exposed planes is not exposed.
_TRACE = 1e-3


def with_exposure(
    cube: Cube,
    exposure: Exposure | None,
    pixels: Pixels,
    responses: Sequence[Arf | Rmf],
    notes: list[str],
    progress: Progress,
) -> Cube:
    """The cube with its time and relative exposure, and with the area in its response if the map holds one."""
    seconds, channels = cube.observation.exposure if cube.counts else None, cube.shape[0]
    if exposure is None:
        cut = cube.filled is not None and (cube.filled[cube.footprint] < 1).any()
        share = ChannelImages.of_product(np.ones(channels), pixels.filled(cube.filled)) if cut else None
        return replace(cube, instrument=replace(cube.instrument, exposure=share, seconds=seconds))

    template, image = exposure.template, exposure.image
    in_time, in_area = exposure.size_in(u.s), exposure.size_in(u.cm**2 * u.s) or exposure.size_in(u.cm**2)
    sums = totals(cube, progress) if in_area or len(template) > 1 else None
    if in_area and cube.counts and cube.spectral.kind == "energy":
        assert sums is not None
        at_sources = exposure.values.over_pixels(excess_weights(cube, sums.image, image))
        if seconds is None and exposure.size_in(u.cm**2) is None:
            seconds = 1.0
            notes.append("The exposure time is not known (--exposure), so the response holds the map's cm² s for 1 s.")
        areas = np.maximum(at_sources, 0) * in_area / (seconds or 1)
        response, weights = _with_area(cube, template, areas, pixels, responses, notes)
        cube = replace(cube, response=response)
        scales = np.divide(1, at_sources, out=np.zeros(len(areas)), where=areas > 0)
        detected = scales
    else:
        weights = template.channel_weights(pixels.binning, cube.response)
        if in_time and cube.counts:
            seconds = _reference_time(seconds, in_time * image.max(), template, notes)
        scales = np.full(len(template), in_time / seconds if in_time and seconds else 1 / image.max())
        detected = np.ones(len(template))
        notes += _time_notes(cube, template, known=bool(in_time or in_area))
    notes += _band_notes(cube, template)
    if len(template) > 1:
        assert sums is not None
        notes[:] = [note for note in typed(notes) if note.code != ONE_RESPONSE.code]
        # One image for all planes: the one that turns the counts of the observed spectrum into its photons.
        photons = (np.maximum(sums.spectrum, 0) + 1e-30) @ weights * detected
        image = np.maximum(exposure.values.over_channels(photons / photons.sum()), 0) * (image > 0)
        cube = _without_unexposed(cube, exposure, weights * (scales > 0))
    filled = pixels.filled(cube.filled)
    relative = recompressed(
        ChannelImages((exposure.values.spectra * scales) @ weights.T, exposure.values.images * filled)
    )
    if cube.exposure_origin == "map and region":
        image = image * filled
    cube = replace(cube, exposure=image.astype(float), exposure_unit=exposure.unit)
    return replace(cube, instrument=replace(cube.instrument, exposure=relative, seconds=seconds))


def _reference_time(stated: float | None, deepest: float, template: Template, notes: list[str]) -> float:
    """The header's time, unless the map is far from it, as that of a mosaic is."""
    if stated is not None and deepest > 1.5 * stated:
        words = (
            f"{template.name} reaches {deepest:,.0f} s, and the observation lasted {stated:,.0f} s. Fluxes follow the "
            "map: check that it is of this observation, and that its unit (BUNIT) is right."
        )
        notes.append(warning(words, "exposure"))
    return stated if stated is not None and 0.2 * stated < deepest <= 1.5 * stated else deepest


def _time_notes(cube: Cube, template: Template, *, known: bool) -> list[Note]:
    notes = []
    if not cube.counts:
        words = f"The values were taken to grow with the exposure in {template.name}, as counts do."
        notes.append(Note(f"{words} If they are corrected for it already, leave the map out.", "exposure", "caution"))
    elif not known:
        words = f"{template.name} is in neither s nor cm² s, so its deepest part was taken as the whole exposure."
        notes.append(Note(words, "exposure", "caution"))
    elif cube.response is not None and cube.response.has_area:
        words = (
            f"{template.name} multiplies the effective area. If the map holds the vignetting, as those of the SAS do, "
            "the ARF must be that of the optical axis."
        )
        notes.append(Note(words, "exposure", "caution"))
    return notes


def stated_band(template: Template) -> tuple[float, float] | None:
    """The keV for which an image was made: from ENERG_LO and ENERG_HI, or the command that the SAS records."""
    header = template.header
    lo, hi = header.positive("ENERG_LO"), header.positive("ENERG_HI")
    if lo and hi and lo <= hi < 100:
        return lo, hi
    command = re.sub(r"&'\s*CONTINUE\s*'", "", " ".join(header.lines))
    if match := re.search(r"eexpmap [^#]*pimin=(\d+) pimax=(\d+) ", command):
        return int(match[1]) / 1000, int(match[2]) / 1000
    return None


def _band_notes(cube: Cube, template: Template) -> list[Note]:
    if len(template) > 1 or cube.spectral.kind != "energy" or (band := stated_band(template)) is None:
        return []
    lo, hi = cube.spectral.lo.to_value(u.keV).min(), cube.spectral.hi.to_value(u.keV).max()
    words = f"{template.name} was made for {band[0]:g}{f' to {band[1]:g}' * (band[1] > band[0])} keV"
    if band[1] < lo or band[0] > hi:
        return [warning(f"{words}, outside the band, and vignetting changes with energy. Make it again.", "exposure")]
    return [Note(f"{words}, and its vignetting is used in all channels.", "exposure")]


def _with_area(
    cube: Cube, template: Template, areas: Floats, pixels: Pixels, responses: Sequence[Arf | Rmf], notes: list[str]
) -> tuple[Response, Floats]:
    """The response rescaled to the map's `areas` (planes,) in cm², and the (channels, planes) weights of the planes.

    Between and beyond the energies of the planes, an ARF gives the shape.
    """
    response = cube.response or _without_area(cube, notes)
    own, energies = _area_of(response, responses), energy_centers(response)
    notes[:] = [note for note in typed(notes) if note.code != NO_ARF.code]
    if len(template) > 1:
        axis = template.axis(pixels.binning).to(u.keV)
        lo, hi, nodes = axis.lo.value, axis.hi.value, axis.centers.value
        narrow = (hi - lo < 0.2 * nodes) & (lo >= response.energy_lo[0]) & (hi <= response.energy_hi[-1])
        mean = averaging(response.energy_lo, response.energy_hi, lo, hi) @ own
        before = np.where(narrow, mean, np.interp(nodes, energies, own))
        usable = (areas > 0) & (before > 0)
        if not usable.any():
            raise InputError(f"{template} is zero wherever the response is not. Are they of one observation?")
        shares = np.zeros((len(energies), len(nodes)))
        shares[:, usable] = interpolation(nodes[usable], energies)
        factor = np.exp(shares[:, usable] @ np.log(areas[usable] / before[usable]))
        factor *= interpolation(nodes, energies) @ (areas > 0) >= 0.5
        shaped = " The ARF gives only its shape between those energies." * response.has_area
        notes.append(f"The effective area is that of {template.name}, at its {len(nodes)} energies.{shaped}")
    else:
        shares = np.ones((len(energies), 1))
        factor = shares[:, 0] * _image_factor(template, float(areas[0]), response, own, notes)
    names = " and ".join(filter(None, (response.description, template.name)))
    response = replace(response, matrix=response.matrix * factor[:, None], has_area=True, description=names)
    return response, true_energy_shares(response) @ shares


def _image_factor(template: Template, area: float, response: Response, own: Floats, notes: list[str]) -> float:
    """What the response is multiplied by, for a map that gives one `area` for all energies."""
    name, band = template.name, stated_band(template)
    if not response.has_area:
        words = (
            f"{name} gives one effective area for all energies. Photon fluxes hold only for the spectrum that it was "
            "made for, and the shapes of models are wrong. Give an ARF (--arf), or a cube of exposures."
        )
        notes.append(warning(words, "response"))
        return area
    if (
        band is not None
        and band[1] < 1.05 * band[0]
        and (there := np.interp(np.mean(band), energy_centers(response), own))
    ):
        notes.append(f"The ARF was scaled by {area / there:.3g}, to the area of {name} at {np.mean(band):g} keV.")
        return float(area / there)
    words = (
        f"{name} does not say at which energy its area holds, so it gives only the change over the field. The ARF "
        "was taken to be that of the sources in the field, weighted by their counts."
    )
    notes.append(Note(words, "exposure", "caution"))
    return 1.0


def _without_area(cube: Cube, notes: list[str]) -> Response:
    """The response of 1 cm² that stands in where there is no RMF."""
    lo, hi = cube.spectral.lo.to_value(u.keV), cube.spectral.hi.to_value(u.keV)
    start, stop = max(0.8 * lo.min(), 1e-3 * hi.min()), 1.2 * hi.max()
    edges = np.geomspace(start, stop, int(np.clip(4 * np.log(stop / start) / np.min(1 - lo / hi), 1000, 4000)))
    flat = Arf("", edges[:-1], edges[1:], np.ones(len(edges) - 1), cube.observation)
    return replace(mean_response([flat], [], cube.spectral, [cube.observation], notes, None), has_area=False)


def _area_of(response: Response, parts: Sequence[Arf | Rmf]) -> Floats:
    """(energies,): the effective area in cm² that a response includes, or 1 if it includes none."""
    if not response.has_area:
        return np.ones(len(response.energy_lo))
    holding = [part for part in parts if isinstance(part, Arf) or part.has_area]
    areas = [
        averaging(part.energy_lo, part.energy_hi, response.energy_lo, response.energy_hi)
        @ (part.area if isinstance(part, Arf) else np.ravel(part.matrix.sum(axis=1)))
        for part in holding
    ]
    times = [part.observation.exposure or 0 for part in holding]
    return np.asarray(np.average(areas, axis=0, weights=times if all(times) else None))


def _without_unexposed(cube: Cube, exposure: Exposure, weights: Floats) -> Cube:
    """The cube without the voxels that have no exposure in their own channel."""
    used, index = np.unique(weights > _TRACE * weights.max(axis=1, keepdims=True), axis=0, return_inverse=True)
    dark = np.array([cube.footprint & ~exposure.reaches(planes) for planes in used])
    if not dark.any():
        return cube
    if dark[:, cube.footprint].all():
        raise InputError(f"{exposure.template} is zero in the whole band. Choose another band (--band) or map.")
    return (
        masked(cube, dark[0]) if (dark == dark[0]).all() else replace(cube, valid=cube.valid[:] & ~dark[index.ravel()])
    )
