"""Whether a cube's wavelengths are in air or in vacuum."""

import re
from collections.abc import Sequence
from dataclasses import replace

import astropy.units as u
import numpy as np

from unweave.core.data.preparation import Medium
from unweave.core.data.spectral import SpectralAxis
from unweave.core.data.stored import StoredCube
from unweave.core.errors import InputError
from unweave.core.io.header import Header

# Between these wavelengths, in Å, spectra are published in either medium.
EITHER_MEDIUM = (2000, 25_000)
# Air shortens a wavelength by this fraction. A shift below a twentieth of a channel is not worth a warning.
_REFRACTION = 2.8e-4
_SLIGHT_SHIFT = 0.05


def medium_in(text: str) -> Medium | None:
    """The medium that a label such as "wave_air" or "Vacuum wavelength" names, if it names just one."""
    words = set(re.findall("[a-z]+", text.lower()))
    air, vacuum = bool(words & {"air", "awav"}), bool(words & {"vac", "vacuum"})
    return None if air == vacuum else "air" if air else "vacuum"


def declared_medium(headers: Sequence[Header], axis: int, notes: list[str]) -> Medium | None:
    """What the headers say. The first has the spectral ``axis``, counted from 1.

    The standard's WAVE means vacuum, but pipelines write it for air too, and then say so in a card of their own.
    """
    own, name = headers[0], headers[0].text(f"CTYPE{axis}").upper()
    said = {key: medium_in(header.text(key)) for header in headers for key in ("AIRORVAC", "PYWWVREF") if key in header}
    switches: dict[str, Medium] = {"T": "vacuum", "F": "air"}
    said["VACUUM"] = next(filter(None, (switches.get(header.text("VACUUM")) for header in headers)), None)
    said[f"CNAME{axis}"] = medium_in(own.text(f"CNAME{axis}"))
    cards = {key: medium for key, medium in said.items() if medium}
    if typed := "air" if name.startswith(("AWAV", "AIR")) else medium_in(name):
        cards = {f"CTYPE{axis}": typed, **cards}
    if not cards:
        standard = re.fullmatch(r"WAVE(-\w{3})?", name)
        return medium_in(own.comment(f"CTYPE{axis}")) or ("vacuum" if standard else None)
    key, medium = next(iter(cards.items()))
    if other := next((other for other in cards if cards[other] != medium), None):
        notes.append(
            f"Warning: {key} says that the wavelengths are in {medium}, and {other} that they are not. "
            f"They were taken to be in {medium}; if that is wrong, give --medium."
        )
    elif medium == "air" and not typed:
        notes.append(f"The wavelengths are in air, as {key} says (--medium).")
    return medium


def in_medium(axis: SpectralAxis, medium: Medium | None) -> SpectralAxis:
    """The same numbers, known to be in this medium. An axis that is no wavelength stays as it is."""
    if medium is None or not axis.kind.endswith("wavelength"):
        return axis
    return replace(axis, kind="air wavelength" if medium == "air" else "wavelength")


def with_medium(cube: StoredCube, given: Medium | None) -> StoredCube:
    """The cube in the user's medium, or else in the file's. Where neither names one and it matters, a warning."""
    axis, notes = cube.spectral, []
    if not axis.kind.endswith("wavelength"):
        if given is not None:
            raise InputError(
                "Only wavelengths are in air or vacuum, and this cube's channels are none. "
                "Leave out --medium, or give wavelengths with --spectral-axis."
            )
        return cube
    if given is not None:
        notes.append(f"The wavelengths were taken to be in {given} (--medium).")
    elif cube.medium is None and _medium_matters(axis):
        notes.append(
            "Warning: the file does not say whether its wavelengths are in air or in vacuum, and vacuum was assumed. "
            "If they are in air, as from most ground-based optical instruments, velocities come out 83 km/s too low. "
            "Give --medium air or --medium vacuum."
        )
    return replace(cube, spectral=in_medium(axis, given or cube.medium), notes=(*cube.notes, *notes))


def _medium_matters(axis: SpectralAxis) -> bool:
    centers = axis.centers.to_value(u.AA)
    resolved = _REFRACTION * axis.centers > _SLIGHT_SHIFT * axis.widths
    return bool(np.any(resolved & (centers > EITHER_MEDIUM[0]) & (centers < EITHER_MEDIUM[1])))
