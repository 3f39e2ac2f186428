"""What the user says of the beam, the unit and the exposure, where a file leaves them out or gets them wrong."""

import re
from dataclasses import replace

import astropy.units as u

from unweave.core.data.bands import split_quantity
from unweave.core.data.events import Events
from unweave.core.data.preparation import Preparation
from unweave.core.data.sky import pixel_size
from unweave.core.data.stored import StoredCube
from unweave.core.data.units import parse_unit
from unweave.core.errors import InputError
from unweave.core.io.good_times import EXPOSURE_OF_GOOD_TIMES
from unweave.core.notes import typed

# A BMAJ that was written in arcseconds is 3,600 times too large.
_WIDEST_BEAM_PIXELS = 1000


def overridden_cube(cube: StoredCube, preparation: Preparation) -> StoredCube:
    """The cube with the user's unit, beam and exposure, and a note on each of them or on a beam that is lacking."""
    notes = []
    if preparation.unit is not None:
        if parse_unit(preparation.unit) is None:
            raise InputError(
                f'"{preparation.unit}" is not a unit (--unit). Write one such as Jy/beam, K, count '
                "or 1e-20 erg/(s cm2 Angstrom)."
            )
        notes.append(f'The values were taken to be in "{preparation.unit}" (--unit).')
        cube = replace(cube, unit=preparation.unit)
    if preparation.exposure is not None:
        (seconds,) = _exposures(preparation.exposure, 1)
        notes.append(f"The exposure was taken to be {seconds:,.10g} s (--exposure).")
        cube = replace(cube, observation=cube.observation.changed(exposure=seconds))
    if preparation.beam is not None:
        major, minor, angle = beam = read_beam(preparation.beam)
        notes.append(f"The beam was taken to be {3600 * major:.4g}″ × {3600 * minor:.4g}″ at {angle:.4g}° (--beam).")
        cube = replace(cube, beams=None, observation=cube.observation.changed(beam=beam))
    else:
        notes += _beam_notes(cube)
    return replace(cube, notes=(*cube.notes, *notes))


def overridden_lists(lists: list[Events], preparation: Preparation) -> list[Events]:
    """The lists with the user's exposures."""
    for name in ("medium", "beam", "unit", "noise_kind", "mask_bits"):
        if getattr(preparation, name) is not None:
            flag = name.replace("_", "-")
            raise InputError(f"--{flag} describes a cube, and {lists[0].name} is an event list. Leave it out.")
    if preparation.exposure is None:
        return lists
    return [
        replace(
            events,
            observation=events.observation.changed(exposure=seconds),
            notes=(
                *(note for note in typed(events.notes) if note.code != EXPOSURE_OF_GOOD_TIMES),
                f"The exposure was taken to be {seconds:,.10g} s (--exposure).",
            ),
        )
        for events, seconds in zip(lists, _exposures(preparation.exposure, len(lists)), strict=True)
    ]


def _amounts(texts: list[str], usual: u.UnitBase) -> list[float] | None:
    """The numbers converted to the ``usual`` unit, or None if one is unreadable.

    A number without a unit takes the next one that is given, as in "10,90ks".
    """
    amounts: list[float] = []
    unit: u.UnitBase | None = usual
    for text in reversed(texts):
        if (quantity := split_quantity(text)) is None:
            return None
        if quantity[1]:
            unit = parse_unit(re.sub('["″]', "arcsec", re.sub("['′]", "arcmin", quantity[1].replace("°", "deg"))))
        if unit is None or not unit.is_equivalent(usual):
            return None
        amounts.insert(0, float(unit.to(usual, quantity[0])))
    return amounts


def _exposures(text: str, count: int) -> list[float]:
    seconds = _amounts(text.split(","), u.s)
    if seconds is None or min(seconds) <= 0 or len(seconds) != count:
        wanted = (
            "one positive time, such as 50000 or 50ks"
            if count == 1
            else f"a positive time for each of the {count} event lists, in their order, such as 10ks,90ks"
        )
        raise InputError(f'The exposure (--exposure) must be {wanted}, not "{text}".')
    return seconds


def read_beam(text: str) -> tuple[float, float, float]:
    """BMAJ, BMIN and BPA in degrees."""
    parts = re.split(r"[,;x×]|\s+(?=[-+.\d])", re.sub(r"\s*([,;x×])\s*", r"\1", text.strip()))
    widths, angles = _amounts(parts[:2], u.arcsec), _amounts(parts[2:] or ["0"], u.deg)
    if widths is None or angles is None or len(angles) > 1 or not 0 < widths[-1] <= widths[0]:
        raise InputError(
            f'Cannot read "{text}" as the beam (--beam). Give its FWHM in arcseconds, or the major and then the minor '
            "axis and the position angle in degrees, such as 5,4,-40."
        )
    return widths[0] / 3600, widths[-1] / 3600, angles[0]


def _beam_notes(cube: StoredCube) -> list[str]:
    beam, unit = cube.observation.beam, parse_unit(cube.unit)
    if beam is None and unit is not None and u.beam in unit.bases:
        return ["The values are per beam, and the file gives no beam. Fluxes stay sums over pixels without --beam."]
    if beam is not None and cube.wcs is not None and 3600 * beam[0] > _WIDEST_BEAM_PIXELS * pixel_size(cube.wcs):
        return [
            f"Warning: the header's beam of {beam[0]:.4g}° is over {_WIDEST_BEAM_PIXELS:,} pixels wide. "
            "If it meant arcseconds, give the beam with --beam."
        ]
    return []
