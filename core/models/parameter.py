"""A physical parameter and its range."""

from typing import Self

import numpy as np
from pydantic import model_validator

from unweave.core.arrays import Floats
from unweave.core.plain import Plain

MAX_FREE = 4


class Parameter(Plain):
    """A parameter that runs from ``lo`` to ``hi``, or is fixed when they are equal.

    Its coordinate on the manifold runs from −1 to 1, evenly in the value, or in its logarithm with ``log``.
    """

    name: str
    lo: float
    hi: float
    unit: str = ""
    log: bool = False

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.lo > self.hi or (self.log and self.lo <= 0):
            raise ValueError(f"{self.name} cannot run from {self.lo:g} to {self.hi:g}")
        return self

    @property
    def free(self) -> bool:
        return self.lo < self.hi

    def value(self, coordinate: Floats) -> Floats:
        share = (coordinate + 1) / 2
        return self.lo * (self.hi / self.lo) ** share if self.log else self.lo + (self.hi - self.lo) * share

    def slope(self, value: Floats) -> Floats:
        """The derivative of the value by the coordinate, at a value."""
        span = np.log(self.hi / self.lo) * value if self.log else np.full(value.shape, self.hi - self.lo)
        return np.asarray(span / 2)

    def coordinate(self, value: Floats) -> Floats:
        if self.log:
            return np.asarray(2 * np.log(value / self.lo) / np.log(self.hi / self.lo) - 1)
        return 2 * (value - self.lo) / (self.hi - self.lo) - 1

    def __str__(self) -> str:
        span = f"{self.lo:.5g} to {self.hi:.5g}" if self.free else f"= {self.lo:.5g}"
        return f"{self.name} {span} {self.unit}".strip()
