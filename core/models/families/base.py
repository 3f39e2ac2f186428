"""What every family provides."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.errors import InputError
from unweave.core.models.parameter import Parameter
from unweave.core.models.terms.sums import Terms

Values = Mapping[str, Floats]
Options = Mapping[str, str]
NotesAt = Callable[[Mapping[str, Parameter], Collection[str]], tuple[str, ...]]

BATCH_VALUES = 2**18


@dataclass(frozen=True)
class Norm:
    """The normalisation that other programs quote: ``factor`` times what multiplies a family's ``compute``."""

    meaning: str
    factor: Callable[[Values], Floats | float] = lambda values: 1.0


@dataclass(frozen=True, eq=False)
class Family:
    """A function from parameter values, each (m,), to spectra (m, channels) in the cube's convention.

    ``parameters`` hold the default ranges and ``allowed`` the widest. ``steady`` says that the flux hardly changes
    with the parameters, so that spectra interpolate better as they are than normalised. ``notes_at`` gives
    further notes, from the parameters as they end up and the names of those that the user set.

    Times exp(``log_scale``), ``compute`` gives what one and the same source puts into any cube: behind a response, in
    each second. ``unabsorbed`` is ``compute`` without any absorption that the family adds. A ``bounded`` family is
    zero beyond the ends of a table, where the truth is not.

    If ``compute`` is the sum of some ``terms``, the model needs no training and may have any number of weights.
    """

    name: str
    parameters: tuple[Parameter, ...]
    compute: Callable[[Values], Floats]
    allowed: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    steady: bool = False
    notes_at: NotesAt = lambda parameters, given: ()
    norm: Norm | None = None
    log_scale: Callable[[Values], Floats | float] = lambda values: 0.0
    unabsorbed: Callable[[Values], Floats] | None = None
    bounded: bool = False
    terms: Terms | None = None

    @property
    def free(self) -> tuple[Parameter, ...]:
        return tuple(parameter for parameter in self.parameters if parameter.free)

    def spectra(self, coordinates: Floats) -> Floats:
        """Spectra at (m, free parameters) coordinates."""
        parts, start, size = [], 0, 16
        while start < len(coordinates):
            parts.append(self._batch(coordinates[start : start + size]))
            start, size = start + size, int(np.clip(BATCH_VALUES // parts[0].shape[1], 16, 256))
        return np.concatenate(parts)

    def values(self, coordinates: Floats) -> Values:
        """Every parameter at (m, free parameters) coordinates, held within its range."""
        values: dict[str, Floats] = {p.name: np.full(len(coordinates), p.lo) for p in self.parameters}
        values |= {p.name: np.clip(p.value(c), p.lo, p.hi) for p, c in zip(self.free, coordinates.T, strict=True)}
        return values

    def _batch(self, coordinates: Floats) -> Floats:
        values = self.values(coordinates)
        with np.errstate(under="ignore"):
            spectra = self.compute(values)
        peak = np.abs(spectra).max(axis=1)
        for bad, fault in ((~np.isfinite(peak), "is not finite"), (peak < 1e-250, "has no flux in the cube's band")):
            if bad.any():
                place = ", ".join(f"{name} = {column[bad.argmax()]:.5g}" for name, column in values.items())
                raise InputError(f"The {self.name} spectrum {fault} at {place}. Narrow its ranges.")
        return spectra


def option_file(options: Options, key: str, family: str) -> Path:
    if not options.get(key):
        raise InputError(f"The family {family} needs a file. Name it as in {family}:{key}=NAME.")
    path = Path(options[key])
    if not path.is_file():
        raise InputError(f"The file {path} does not exist. Check its name.")
    return path


def option_choice(options: Options, key: str, choices: tuple[str, ...], default: str) -> str:
    choice = options.get(key, default).lower()
    if choice not in choices:
        raise InputError(f"{key} is one of {', '.join(choices)}, not {choice!r}.")
    return choice


def option_count(options: Options, key: str) -> int | None:
    if key not in options:
        return None
    if not options[key].isdecimal():
        raise InputError(f"{key} is a whole number, not {options[key]!r}.")
    return int(options[key])
