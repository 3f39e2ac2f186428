"""The channels and response that a model was made for."""

import hashlib
from typing import Self

import astropy.units as u
import numpy as np

from unweave.core.data.cube import Cube
from unweave.core.data.response import Response
from unweave.core.data.spectral import Kind, SpectralAxis
from unweave.core.plain import Plain


class Channels(Plain):
    """Channel edges, whether values are densities, and the response's digest and description."""

    lo: tuple[float, ...]
    hi: tuple[float, ...]
    unit: str
    kind: Kind
    density: bool = False
    response: str = ""
    response_description: str = ""

    @classmethod
    def of(cls, cube: Cube) -> Self:
        return cls.along(cube.spectral, cube.response, density=cube.density)

    @classmethod
    def along(cls, axis: SpectralAxis, response: Response | None = None, *, density: bool = False) -> Self:
        return cls(
            lo=tuple(axis.lo.to_value(axis.unit)),
            hi=tuple(axis.hi.to_value(axis.unit)),
            unit=axis.unit.to_string(),
            kind=axis.kind,
            density=density,
            response="" if response is None else _digest(response),
            response_description="" if response is None else response.description,
        )

    @property
    def axis(self) -> SpectralAxis:
        lo, hi = (np.array(edges) * u.Unit(self.unit) for edges in (self.lo, self.hi))
        return SpectralAxis((lo + hi) / 2, lo, hi, self.kind)

    def same_edges(self, other: "Channels") -> bool:
        return self.axis.matches(other.axis)

    def same_convention(self, other: "Channels") -> bool:
        """Whether both hold densities or both amounts, or the channels are so even that it does not matter."""
        widths = np.subtract(self.hi, self.lo)
        return self.density == other.density or bool(np.ptp(widths) <= 1e-3 * widths.mean())

    def same_as(self, other: "Channels") -> bool:
        return self.same_edges(other) and (self.density, self.response) == (other.density, other.response)

    def __str__(self) -> str:
        span = "" if self.kind == "channel" else f" from {min(self.lo):.6g} to {max(self.hi):.6g} {self.unit}"
        return f"{len(self.lo)} channels{span}"


def _digest(response: Response) -> str:
    """A hash of a response's shape, in half precision so that machines that round differently agree."""
    matrix = response.matrix / max(float(response.matrix.max()), 1e-300)
    profiles = np.concatenate([matrix.mean(axis=0), matrix.mean(axis=1), matrix.max(axis=0)])
    return hashlib.sha256(profiles.astype("<f2").tobytes()).hexdigest()[:16]
