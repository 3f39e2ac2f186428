"""Which families are worth offering for a cube's band. Any other can still be asked for by name."""

from contextlib import suppress

import numpy as np

from unweave.core.data.cube import Cube
from unweave.core.errors import InputError
from unweave.core.models.families.catalogue import FAMILIES, build_family
from unweave.core.models.families.lines import PRESETS, parse_lines
from unweave.core.models.families.spectrometer import Spectrometer
from unweave.core.models.reference import FamilySpec

_GAMMA_RAYS = ("powerlaw", "cutoff-powerlaw", "log-parabola", "line")
_X_RAYS = ("powerlaw", "thermal", "ejecta", "line", "lines", "cutoff-powerlaw", "blackbody", "bremsstrahlung")
# The redshifts up to which a group of lines is offered.
_FARTHEST, _FARTHEST_IN_X_RAYS = 6.0, 0.03
# In Å: dust emits beyond the first. Beyond the second, a line is far more often a molecule's than a redshifted ion's.
_WARMEST_DUST, _REDDEST_NEBULAR = 2e4, 2.2e6
# In Å: beyond this, dust outshines the stars.
_REDDEST_STARS = 5e4


def suitable_families(cube: Cube) -> list[tuple[str, FamilySpec]]:
    """The titles and specs of the families that suit the cube as it is, in the order of `FAMILIES`."""
    try:
        spectrometer = Spectrometer(cube)
    except InputError:
        return []
    names, offered = _names(spectrometer), []
    for name, kind in FAMILIES.items():
        choices = _groups(spectrometer) if name == "lines" and name in names else [(kind.title, {})] * (name in names)
        for title, options in choices:
            with suppress(InputError):
                build_family(spec := FamilySpec(family=name, options=options), cube)
                offered.append((title, spec))
    return offered


def suits_stars(cube: Cube) -> bool:
    """Whether to offer ``stars``, which needs the user's templates and so is not among `suitable_families`."""
    with suppress(InputError):
        spectrometer = Spectrometer(cube)
        return spectrometer.physical and not spectrometer.xray and _band(spectrometer)[0] < _REDDEST_STARS
    return False


def _names(spectrometer: Spectrometer) -> tuple[str, ...]:
    if not spectrometer.physical:
        return ("line", "hyperfine")
    if spectrometer.xray:
        return _GAMMA_RAYS if spectrometer.gamma else _X_RAYS
    shortest, longest = _band(spectrometer)
    # A band that is cut around one line cannot show a temperature.
    dust = longest > _WARMEST_DUST and longest > 1.05 * shortest
    names = ("line", "lines", "hyperfine", "continuum")
    return names + ("modified-blackbody",) * dust + ("nebular",) * (shortest < _REDDEST_NEBULAR)


def _groups(spectrometer: Spectrometer) -> list[tuple[str, dict[str, str]]]:
    """The presets whose first line reaches the band at a likely redshift."""
    farthest = _FARTHEST_IN_X_RAYS if spectrometer.xray else _FARTHEST
    return [
        (title, {"lines": key})
        for key, (title, lines) in PRESETS.items()
        if ("keV" in lines) == spectrometer.xray and _band(spectrometer)[0] < parse_lines(key)[0][0] * (1 + farthest)
    ]


def _band(spectrometer: Spectrometer) -> tuple[float, float]:
    """The ends of the cube's band, in Å."""
    ends = spectrometer.angstrom(np.array([spectrometer.channel_lo.min(), spectrometer.channel_hi.max()]))
    return float(ends.min()), float(ends.max())
