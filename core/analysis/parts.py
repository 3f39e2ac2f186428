"""A cube that follows from the data and their fit: one component, the residual, or the data less some components."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.cube import BLOCK_VOXELS, Cube
from unweave.core.errors import InputError
from unweave.core.separation.mapping.fitted import background_pixels, component_pixels, fitted_pixels, point_pixels
from unweave.core.separation.result import Result

Term = int | str
"""A component's index, or "points" or "background"."""

WHOLES = ("data", "residual", "fit")
Terms = Term | Iterable[Term] | None


@dataclass(frozen=True)
class Part:
    """Names a cube that can be computed: ``of`` is one of `WHOLES` or a `Term`, and ``less`` are terms to subtract."""

    of: Term = "data"
    less: tuple[Term, ...] = ()

    @classmethod
    def read(cls, result: Result | None, of: Term = "data", subtract: Terms = None) -> Self:
        """From what a user gave. A component goes by its index or by its name."""
        whole = isinstance(of, str) and of.strip().lower() in WHOLES
        part = cls(str(of).strip().lower() if whole else _term(result, of), terms(result, subtract))
        if part.less and part.of != "data":
            raise InputError("Components can be subtracted only from the data. Leave out --of or --subtract.")
        if result is None and part.of != "data":
            raise InputError(f"The {part.of} needs a result. Give one, or take the data.")
        return part

    @property
    def needs_data(self) -> bool:
        return self.of in ("data", "residual")

    def title(self, result: Result | None) -> str:
        """Such as "the data less Stars and the background"."""

        def named(term: Term) -> str:
            if isinstance(term, int) and result is not None:
                return result.components[term].name or f"component {term}"
            return "the point sources" if term == "points" else f"the {term}"

        return named(self.of) + (" less " + " and ".join(map(named, self.less))) * bool(self.less)

    def blocks(
        self, cube: Cube | None, result: Result | None, rows: slice | None = None
    ) -> Iterator[tuple[slice, Floats]]:
        """Yield slices of the flattened image, each with its (channels, pixels) values, which are NaN if unknown."""
        if self.needs_data:
            assert cube is not None
            for block in cube.blocks(rows):
                values = np.where(block.valid, block.data, np.nan)
                for term in ("fit",) if self.of == "residual" else self.less:
                    assert result is not None
                    values = values - _values(result, term, block.pixels)
                yield block.pixels, values
            return
        assert result is not None
        _, ny, nx = result.maps.shape
        (first, last, _), step = (rows or slice(None)).indices(ny), max(1, BLOCK_VOXELS // (len(result.spectral) * nx))
        for start in range(first, last, step):
            pixels = slice(start * nx, min(start + step, last) * nx)
            yield pixels, _values(result, self.of, pixels)


def _values(result: Result, term: Term, pixels: slice) -> Floats:
    if isinstance(term, int):
        values = component_pixels(result, term, pixels)
    else:
        values = {"fit": fitted_pixels, "points": point_pixels, "background": background_pixels}[term](result, pixels)
    values = np.broadcast_to(values, (len(result.spectral), pixels.stop - pixels.start))
    return np.where(np.isnan(result.maps[0].ravel()[pixels]), np.nan, values)


def terms(result: Result | None, given: Terms) -> tuple[Term, ...]:
    """Each once, in the order given. Text may list several with commas."""
    names = [fit.name for fit in result.components] if result else []
    each = [] if given is None else [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
    split = (one.split(",") if isinstance(one, str) and one not in names else [one] for one in each)
    return tuple(dict.fromkeys(_term(result, part) for parts in split for part in parts))


def _term(result: Result | None, given: object) -> Term:
    if result is None:
        raise InputError(f"The component {given!r} needs a result. Give one, or take the data.")
    text, count = str(given).strip().casefold(), len(result.components)
    if text in map(str, range(count)):
        return int(text)
    named = [index for index, fit in enumerate(result.components) if text and fit.name.strip().casefold() == text]
    others = {"points": result.point_sources, "background": result.background}
    if len(named) + (others.get(text) is not None) > 1:
        raise InputError(f"More than one part of the result is called {given!r}. Give the component's index.")
    if named or others.get(text) is not None:
        return named[0] if named else text
    choices = [f"{index} ({fit.name})" for index, fit in enumerate(result.components)]
    choices += [name for name, part in others.items() if part is not None]
    raise InputError(f"This result has no component {given!r}. Choose from {', '.join(choices)}.")
