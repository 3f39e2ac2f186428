"""From ARFs and RMFs to the response of a cube's channels."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Any

import astropy.units as u
import numpy as np
from scipy import sparse
from scipy.special import ndtr

from unweave.core.arrays import Floats
from unweave.core.data.cube import Observation
from unweave.core.data.limits import memory_budget
from unweave.core.data.missions import UNKNOWN, mission_of, same_instrument
from unweave.core.data.response import Response
from unweave.core.data.spectral import SpectralAxis
from unweave.core.errors import InputError
from unweave.core.notes import Note, warning

# A response from more than this many years away is not that of the observation.
YEARS = 2
ONE_RESPONSE = Note(
    "One response serves the whole field, although vignetting varies with energy and position.", "one-response"
)
NO_ARF = warning("there is no ARF (--arf), so models lack the effective area and their shape is wrong.", "no-arf")


@dataclass(frozen=True, eq=False)
class Arf:
    """Effective area in cm², on ascending energy bins in keV."""

    name: str
    energy_lo: Floats
    energy_hi: Floats
    area: Floats
    observation: Observation


@dataclass(frozen=True, eq=False)
class Rmf:
    """``matrix`` is a sparse (energies, channels) array, in cm² when ``has_area``. Energies are in keV.

    ``channel_type`` is the column of an event list that its channels count, "PI" or "PHA", if the file says.
    """

    name: str
    energy_lo: Floats
    energy_hi: Floats
    matrix: Any
    channel_lo: Floats
    channel_hi: Floats
    first_channel: int
    channel_type: str
    has_area: bool
    observation: Observation


def overlaps(lo: Floats, hi: Floats, new_lo: Floats, new_hi: Floats) -> Any:
    """Sparse (old, new): the share of each old bin that lies in each new one. The old bins must not overlap."""
    order = np.argsort(lo)
    first = np.searchsorted(hi[order], new_lo, side="right")
    counts = np.maximum(np.searchsorted(lo[order], new_hi) - first, 0)
    new = np.repeat(np.arange(len(new_lo)), counts)
    old = order[np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts - first, counts)]
    common = np.maximum(np.minimum(hi[old], new_hi[new]) - np.maximum(lo[old], new_lo[new]), 0)
    shares = np.divide(common, (hi - lo)[old], out=np.zeros(len(old)), where=common > 0)
    return sparse.csr_array((shares, (old, new)), shape=(len(lo), len(new_lo)))


def averaging(lo: Floats, hi: Floats, new_lo: Floats, new_hi: Floats) -> Any:
    """Sparse (new, old): the matrix that averages a function of energy over new bins, taking it as 0 outside the old.

    An element is the overlap of the two bins over the width of the new one.
    """
    return sparse.diags_array(1 / (new_hi - new_lo)) @ overlaps(lo, hi, new_lo, new_hi).T @ sparse.diags_array(hi - lo)


def mean_response(
    arfs: Sequence[Arf],
    rmfs: Sequence[Rmf],
    axis: SpectralAxis,
    observations: Sequence[Observation],
    notes: list[str],
    grouping: tuple[SpectralAxis, list[slice]] | None,
) -> Response:
    """The response on the channels of `axis`, averaged over the `observations` with their exposures as weights.

    `arfs` and `rmfs` each hold one file for each observation, one for all, or none. For a stored cube, ``grouping`` is
    the file's own axis and the channels of it that each new one holds.
    """
    parts = zip(cycle(arfs or [None]), cycle(rmfs or [None]), observations)
    responses = [_fold(arf, rmf, axis, observation, notes, grouping) for arf, rmf, observation in parts]
    exposures = [observation.exposure or 0 for observation in observations]
    if len(exposures) > 1 and not all(exposures):
        exposures = [1] * len(exposures)
        notes.append("Warning: a list has no exposure time, so the responses were given equal weights.")
    elif len(exposures) > 1:
        notes.append("The lists' responses were averaged, weighted by exposure.")
    notes.append(ONE_RESPONSE)
    return _combine(responses, exposures)


def _fold(
    arf: Arf | None,
    rmf: Rmf | None,
    axis: SpectralAxis,
    observation: Observation,
    notes: list[str],
    grouping: tuple[SpectralAxis, list[slice]] | None,
) -> Response:
    """One observation's response in cm²: R[E, c] = ARF[E] × Σₖ RMF[E, k] × (the share of RMF channel k in channel c).

    Without an RMF, a Gaussian of the mission's resolution is integrated over each channel.
    """
    if axis.kind != "energy":
        raise InputError(
            "A response (--arf, --rmf) needs channels in energy. Leave it out, or give them with --spectral-axis."
        )
    lo, hi = axis.lo.to_value(u.keV), axis.hi.to_value(u.keV)
    grid = rmf or arf
    assert grid is not None
    if 8 * len(grid.energy_lo) * len(lo) > memory_budget() / 4:
        raise InputError(f"The response on {len(lo):,} channels would not fit in memory. Use a larger --channel-width.")
    notes += [note for part in (arf, rmf) if part is not None for note in _mismatches(part, observation)]
    if rmf is not None:
        matrix = (
            (rmf.matrix @ _channel_shares(rmf, lo, hi, observation, grouping, notes)).toarray().astype(float).clip(0)
        )
    else:
        mission, middle = mission_of(observation), (grid.energy_lo + grid.energy_hi)[:, None] / 2
        mission = mission_of(grid.observation) if mission is UNKNOWN else mission
        sigma = np.hypot(mission.resolution(middle) / 2.355, (grid.energy_hi - grid.energy_lo)[:, None] / np.sqrt(12))
        matrix = ndtr((hi - middle) / sigma) - ndtr((lo - middle) / sigma)
        words = f"There is no RMF (--rmf): a Gaussian with roughly the resolution of {mission.name} stands in."
        notes.append(Note(words, "response", "caution"))
    if arf is not None and rmf is not None and rmf.has_area:
        raise InputError(f"{rmf.name} already includes the effective area. Leave out the ARF (--arf) {arf.name}.")
    if arf is not None and _same_energies(arf, grid):
        matrix *= arf.area[:, None]
    elif arf is not None:
        matrix *= (averaging(arf.energy_lo, arf.energy_hi, grid.energy_lo, grid.energy_hi) @ arf.area)[:, None]
        notes.append(_rebinning_note(arf, grid, lo.min(), hi.max()))
    elif rmf is not None and not rmf.has_area:
        notes.append(NO_ARF)
    names = " and ".join(part.name for part in (arf, rmf) if part is not None)
    seen = matrix.max(axis=0) > 1e-9 * matrix.max()
    if not seen.any() or hi.max() <= grid.energy_lo[0] or lo.min() >= grid.energy_hi[-1]:
        raise InputError(
            f"The response ({names}) covers {grid.energy_lo[0]:.3g} to {grid.energy_hi[-1]:.3g} keV and nothing of the "
            "band. Choose another band (--band) or response."
        )
    if not seen.all():
        notes.append(
            f"Warning: the response is zero in {np.count_nonzero(~seen)} channels, which no model can fit. "
            f"Keep the band (--band) within {lo[seen].min():.3g}:{hi[seen].max():.3g}keV."
        )
    # A grid that starts at 0, where a power law is infinite, starts just above it instead.
    energy_lo = np.where(grid.energy_lo > 0, grid.energy_lo, grid.energy_hi / 2)
    has_area = arf is not None or (rmf is not None and rmf.has_area)
    return Response(energy_lo, grid.energy_hi, matrix, has_area, rmf is not None, names)


def _rebinning_note(arf: Arf, grid: Arf | Rmf, lowest: float, highest: float) -> Note:
    """Averaging an ARF over other bins does no harm, as long as it covers the band from `lowest` to `highest` keV."""
    words = f"{arf.name} and {grid.name} have different energy grids, so they were not made together"
    first, last = arf.energy_lo[0], arf.energy_hi[-1]
    if first > 1.001 * max(lowest, grid.energy_lo[0]) or 1.001 * last < min(highest, grid.energy_hi[-1]):
        advice = f"The area is 0 outside {first:.3g}:{last:.3g}keV: keep the band (--band) within that."
        return warning(f"{words}. {advice}", "response")
    return Note(f"{words}. The ARF was rebinned.", "response", "caution")


def _same_energies(arf: Arf, grid: Arf | Rmf) -> bool:
    """The SAS starts the first bin of an RMF near zero, and that of its ARF where the grid does."""
    edges = [np.r_[part.energy_lo[1:], part.energy_hi] for part in (arf, grid)]
    return len(edges[0]) == len(edges[1]) and np.allclose(edges[0], edges[1], rtol=1e-4)


def _epic_channels(rmf: Rmf) -> tuple[Floats, Floats] | None:
    """The edges in keV of the PI that each channel of an EPIC RMF counts, or None unless they are the SAS's even steps.

    The pn's EBOUNDS give the photon energy that peaks in each channel instead, up to 37 eV higher.
    """
    count = len(rmf.channel_lo)
    step = round(1000 * float(rmf.channel_hi[-1]) / count) / 1000
    edges = step * np.arange(count + 1.0)
    if step and abs(edges[-1] - rmf.channel_hi[-1]) < 0.1 and np.abs(edges[1:] - rmf.channel_hi).max() < 0.1:
        return edges[:-1], edges[1:]
    return None


def _channel_shares(
    rmf: Rmf,
    lo: Floats,
    hi: Floats,
    observation: Observation,
    grouping: tuple[SpectralAxis, list[slice]] | None,
    notes: list[str],
) -> Any:
    """Sparse (RMF channels, cube channels): the share of each of the first that goes into each of the second.

    They are matched by number if the file has the RMF's channels, and otherwise by their overlap in energy.
    """
    if grouping is not None and len(grouping[0]) == len(rmf.channel_lo):
        axis, groups = grouping
        own = (axis.lo + axis.hi).to_value(u.keV) / 2
        nominal = (rmf.channel_lo + rmf.channel_hi) / 2
        partner = np.argsort(nominal)[np.argsort(np.argsort(own))]
        offsets, widths = nominal[partner] - own, axis.widths.to_value(u.keV)
        if np.median(np.abs(offsets) / np.maximum(widths, 0.05 * own)) <= 1:
            if np.median(np.abs(offsets) / widths) > 0.05:
                notes.append(
                    f"Warning: the EBOUNDS of {rmf.name} lie {1000 * np.median(offsets):+.0f} eV from the cube's "
                    "energies. The channels correspond one to one, so they were matched by number."
                )
            old = np.concatenate([partner[group] for group in groups])
            new = np.repeat(np.arange(len(groups)), [group.stop - group.start for group in groups])
            return sparse.csr_array((np.ones(len(old)), (old, new)), shape=(len(own), len(groups)))
    if np.median(rmf.channel_hi - rmf.channel_lo) > 1.5 * np.median(hi - lo):
        notes.append(f"Warning: the channels of {rmf.name} are wider than the cube's. Use a finer RMF if there is one.")
    mission = mission_of(rmf.observation if mission_of(observation) is UNKNOWN else observation)
    # EPIC's PI is in whole eV. Other edges were not cut from it.
    in_pi = mission.name == "XMM EPIC" and np.allclose(1000 * lo, np.rint(1000 * lo), rtol=0, atol=0.01)
    if not in_pi or (own_edges := _epic_channels(rmf)) is None:
        return overlaps(rmf.channel_lo, rmf.channel_hi, lo, hi)
    if (offset := np.abs(own_edges[1] - rmf.channel_hi).max()) > 0.001:
        notes.append(
            f"The channels of {rmf.name} were matched to PI by number, as the SAS does. Its EBOUNDS lie up to "
            f"{1000 * offset:.0f} eV away, and a line shows that far from its energy."
        )
    return overlaps(*own_edges, lo, hi)


def _mismatches(part: Arf | Rmf, observation: Observation) -> list[str]:
    made_for, notes = part.observation, []
    if not same_instrument(made_for, observation):
        notes.append(
            f"Warning: {part.name} is for {made_for.telescope} {made_for.instrument}, and the observation is from "
            f"{observation.telescope} {observation.instrument}. Models folded through it will be wrong."
        )
    then, now = _year(made_for.date), _year(observation.date)
    if then and now and abs(then - now) > YEARS:
        words = (
            f"{part.name} is from {abs(then - now):.0f} years {'after' if then > now else 'before'} the "
            "observation. The area at low energies changes with time, so N_H is approximate."
        )
        notes.append(warning(words, "response-date"))
    return notes


def _year(date: str) -> float | None:
    if match := re.match(r"(\d{4})-(\d\d)", date):
        return int(match[1]) + int(match[2]) / 12
    if match := re.fullmatch(r"\d\d/(\d\d)/(\d\d)", date):
        return 1900 + int(match[2]) + int(match[1]) / 12
    return None


def _combine(responses: Sequence[Response], exposures: Sequence[float]) -> Response:
    """The mean response, weighted by exposure: times the summed exposure, it gives the summed counts."""
    if len(responses) == 1:
        return responses[0]
    if len({response.has_area for response in responses}) > 1:
        raise InputError("Some of the lists' responses include the effective area and some do not. Give each its ARF.")
    edges = np.unique(np.concatenate([np.r_[each.energy_lo, each.energy_hi] for each in responses]))
    edges = edges[np.r_[True, np.diff(edges) > 1e-5 * edges[1:]]]
    lo, hi = edges[:-1], edges[1:]
    matrix = np.zeros((len(lo), responses[0].matrix.shape[1]))
    for response, exposure in zip(responses, exposures, strict=True):
        matrix += (
            averaging(response.energy_lo, response.energy_hi, lo, hi) @ response.matrix * exposure / sum(exposures)
        )
    return replace(
        responses[0],
        energy_lo=lo,
        energy_hi=hi,
        matrix=matrix,
        has_redistribution=all(response.has_redistribution for response in responses),
        description="; ".join(dict.fromkeys(response.description for response in responses)),
    )
