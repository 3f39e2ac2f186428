"""Telling what files hold, and reading it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np

from unweave.core.data.events import Events
from unweave.core.data.folding import Rmf
from unweave.core.data.preparation import Preparation
from unweave.core.data.repeated_events import without_repeats
from unweave.core.data.stored import StoredCube
from unweave.core.errors import InputError
from unweave.core.io.array_file import read_array
from unweave.core.io.checksums import checksum_notes
from unweave.core.io.cube_file import choose_cube, data_hdus, read_cube
from unweave.core.io.event_file import choose_events, event_hdus, read_events
from unweave.core.io.example import located
from unweave.core.io.files import InputFile, cancellable, reading
from unweave.core.io.fits_file import Hdu, choice_labels, find_hdu, read_hdus
from unweave.core.io.gammapy_dataset import (
    UNUSED_RESPONSES,
    GammapyDataset,
    is_dataset,
    is_gamma_ray_list,
    read_dataset,
)
from unweave.core.io.medium import with_medium
from unweave.core.io.objects import ArrayInput
from unweave.core.io.overrides import overridden_cube, overridden_lists
from unweave.core.io.response_file import area_hdus, matrix_hdus
from unweave.core.io.stack import Band, read_band, stack
from unweave.core.io.zeroed_planes import without_zeroed_planes
from unweave.core.progress import Progress

# A file's name, or what stands for an object in memory.
Input = str | InputFile | ArrayInput


@dataclass(frozen=True, eq=False)
class Contents:
    """Either a cube, perhaps that of a ``dataset``, or event lists on one sky grid."""

    cube: StoredCube | None
    lists: tuple[Events, ...]
    headers: dict[str, str]
    notes: tuple[str, ...]
    dataset: GammapyDataset | None = None


def read_contents(
    files: Sequence[Input], preparation: Preparation, rmfs: Sequence[Rmf], progress: Progress
) -> Contents:
    """Read each file by its format, then merge event lists, or stack images into a cube. Nothing is binned yet."""
    found: list[StoredCube | Events | Band | GammapyDataset] = []
    headers: dict[str, str] = {}
    warnings: list[str] = []
    # Moving lists to one grid takes at least as long as reading them.
    share = 1 if len(files) == 1 else 0.5
    for number, name in enumerate(files):
        if isinstance(name, ArrayInput):
            found.append(name.stored(preparation))
            continue
        with cancellable(progress, share * number / len(files), share / len(files)) as report:
            file = name if isinstance(name, InputFile) else InputFile(located(name), partial(report, 0))
            with reading(file.name):
                if file.format != "fits":
                    found.append(read_array(file, preparation))
                    continue
                hdus = read_hdus(file)
                warnings += checksum_notes(hdus)
                warnings += [UNUSED_RESPONSES] * (is_gamma_ray_list(hdus) and bool(event_hdus(hdus)))
                rmf = rmfs[number % len(rmfs)] if rmfs else None
                # Times tell the events that several lists share.
                found += _read_fits(hdus, preparation, rmf, "TIME" if len(files) > 1 else None, report)
        prefix = f"{file.name}: " if len(files) > 1 else ""
        headers |= {prefix + label: str(hdu.header) for label, hdu in zip(choice_labels(hdus, hdus), hdus, strict=True)}

    if lists := [item for item in found if isinstance(item, Events)]:
        if len(lists) == len(found):
            lists = overridden_lists(lists, preparation)
            merged = _merged(lists, headers, lambda fraction: progress(share + (1 - share) * fraction))
            return replace(merged, notes=(*warnings, *merged.notes))
    elif len(found) == 1 and isinstance(found[0], GammapyDataset):
        cube = overridden_cube(found[0].counts, preparation)
        return Contents(cube, (), headers, (*warnings, *cube.notes), found[0])
    elif all(isinstance(item, GammapyDataset) for item in found):
        raise InputError("Each gammapy dataset has its own responses. Load them one by one, and fit them with --joint.")
    elif len(found) == 1 and isinstance(found[0], StoredCube):
        return _of_cube(found[0], preparation, headers, warnings, lambda: progress(0))
    elif len(bands := [item for item in found if isinstance(item, Band)]) == len(found):
        return _of_cube(stack(bands, preparation.spectral_axis), preparation, headers, warnings, lambda: progress(0.5))
    raise InputError(
        "Several files open together only when all are event lists, or all are images of one band each. "
        "Open one cube at a time; responses and exposure maps have their own options (--arf, --rmf, --exposure-map)."
    )


def _of_cube(
    cube: StoredCube, preparation: Preparation, headers: dict[str, str], warnings: list[str], report: Callable[[], None]
) -> Contents:
    """A cube with the user's overrides and medium, and with its zeroed planes masked."""
    cube = without_zeroed_planes(with_medium(overridden_cube(cube, preparation), preparation.medium), report)
    return Contents(cube, (), headers, (*warnings, *cube.notes))


def _read_fits(
    hdus: list[Hdu], preparation: Preparation, rmf: Rmf | None, tag: str | None, progress: Progress
) -> Sequence[StoredCube | Events | Band | GammapyDataset]:
    """The extension that the user chose; or else the file's dataset, events, cube or band images, in that order."""
    name = hdus[0].file.name
    if is_dataset(hdus) and (preparation.extension is None or find_hdu(hdus, preparation.extension).name == "COUNTS"):
        return [read_dataset(hdus, preparation)]
    if preparation.extension is not None:
        hdu = find_hdu(hdus, preparation.extension)
        if hdu.is_table:
            return [read_events(hdus, hdu, preparation.energy_scale, rmf, progress, tag=tag)]
        if len(hdu.shape) < 2:
            raise InputError(f"Extension {hdu.label} of {name} holds no cube or events. Choose another (--extension).")
        return [(read_cube if data_hdus([hdu], 3) else read_band)(hdus, hdu, preparation)]
    if {"MAPS", "SPECTRA", "COMPONENTS"} <= {hdu.name for hdu in hdus}:
        raise InputError(f"{name} is a result, not an observation. Open it as a result, or choose the original file.")
    if tables := event_hdus(hdus):
        return [read_events(hdus, choose_events(tables, hdus), preparation.energy_scale, rmf, progress, tag=tag)]
    if cubes := data_hdus(hdus, 3):
        return [read_cube(hdus, choose_cube(cubes, hdus), preparation)]
    if images := data_hdus(hdus, 2):
        return [read_band(hdus, hdu, preparation) for hdu in images]
    for is_one, kind, flag in ((matrix_hdus, "a response matrix", "--rmf"), (area_hdus, "an effective area", "--arf")):
        if is_one(hdus):
            raise InputError(f"{name} is {kind}, not an observation. Open the observation, and give this with {flag}.")
    raise InputError(f"{name} holds no cube, band images or event list. Choose an observation.")


def _merged(lists: list[Events], headers: dict[str, str], progress: Progress) -> Contents:
    """The lists on the sky grid of the first, without the events that they repeat."""
    if len(lists) == 1:
        return Contents(None, tuple(lists), headers, lists[0].notes)
    for events in lists:
        if events.wcs is None:
            raise InputError(f"{events.name} has no sky coordinates, so it cannot be merged. Open it alone.")
    notes = [f"{len(lists)} event lists were merged on the sky grid of {lists[0].name}."]
    notes += [
        f"Warning: {one.name} and {other.name} hold the same events, which are counted twice. Leave one out."
        for one, other in combinations(lists, 2)
        if len(one) == len(other) and np.array_equal(one.survey.sample, other.survey.sample)
    ]
    for events in lists:
        shared = [all(note in other.notes for other in lists) for note in events.notes]
        notes += [
            note if common else f"{note} ({events.name})" for note, common in zip(events.notes, shared, strict=True)
        ]
    moved = []
    for number, events in enumerate(lists):

        def report(fraction: float, done: int = number) -> None:
            progress((done + fraction) / len(lists))

        moved.append(events.on_pixels_of(lists[0].wcs, report))
    placed = [events for events in moved if events is not None]
    for events, own in zip(lists, moved, strict=True):
        if own is None or (len(placed) > 1 and not _near_another(own, placed)):
            raise InputError(f"{events.name} shows another part of the sky than the other lists. Open it alone.")
    placed = without_repeats(placed, notes, lambda _: progress(1))
    return Contents(None, tuple(placed), headers, tuple(notes))


def _near_another(events: Events, lists: list[Events]) -> bool:
    """Whether another list lies within a few fields' width."""
    own = events.survey.sample[:2]
    reach = 3 * own.std(axis=1).sum() + 16
    others = (other.survey.sample[:2] for other in lists if other is not events)
    return any(
        abs(own.mean(axis=1) - other.mean(axis=1)).sum() < 2 * (reach + 3 * other.std(axis=1).sum()) for other in others
    )
