"""The models on offer for a cube, and how well each fits a spectrum, whether it has been trained yet or not."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.errors import InputError
from unweave.core.models import shelf
from unweave.core.models.channels import Channels
from unweave.core.models.families.base import Family
from unweave.core.models.families.catalogue import build_family, settled, with_units
from unweave.core.models.library import fits, offered_families
from unweave.core.models.model import ModelInfo, SpectrumModel
from unweave.core.models.projection import angle_between, descend, unit_rows
from unweave.core.models.reference import FamilySpec, ModelRef
from unweave.core.models.tabulation import sample_points
from unweave.core.models.terms.building import term_model
from unweave.core.models.text import family_text

STEP = 1e-6


@dataclass(frozen=True, eq=False)
class Candidate:
    """A trained ``model`` that fits the cube, a ``family`` still to be trained, or only a library's ``entry``.

    ``completed`` is the `key` that a family's model has once it has found such things as its redshift.
    """

    title: str
    ref: ModelRef
    model: SpectrumModel | None = None
    family: Family | None = None
    entry: shelf.Entry | None = None
    completed: str = ""

    @property
    def key(self) -> str:
        """The candidate's identity, which is the same before and after its family is trained."""
        if self.entry is not None and not self.entry.cached:
            return str(self.entry.path)
        return str(self.ref.digest) if self.ref.family is None else family_text(self.ref.family)

    @property
    def dim(self) -> int:
        return self.model.dim if self.model is not None else 0 if self.family is None else len(self.family.free)

    def fit(self, spectrum: Floats, weights: Floats) -> tuple[Floats, float] | None:
        """The nearest spectrum, scaled to fit, and its weighted angle."""
        if (model := self.model or self._of_terms) is not None:
            projection = model.project(spectrum, weights=weights)
            return projection.spectrum, projection.angle
        if (family := self.family) is None:
            return None
        dim, weights = len(family.free), weights / (weights.max() or 1)

        def tangents(point: Floats) -> tuple[Floats, Floats]:
            steps = np.where(point > 0, -STEP, STEP)
            spectra = unit_rows(family.spectra(np.vstack([point, point + np.diag(steps)])))
            return spectra[0], (spectra[1:] - spectra[0]).T / steps

        try:
            points, spectra = self._samples
            start = points[np.argmax(unit_rows(spectra * weights) @ (weights * spectrum))]
            best = descend(tangents, weights * spectrum, weights, start, np.outer([-1, 1], np.ones(dim)), 12)[0]
            shape = tangents(best)[0]
        except InputError:
            return None
        scale = max(float(shape * weights**2 @ spectrum) / max(float(shape**2 @ weights**2), 1e-300), 0.0)
        return scale * shape, float(angle_between(weights * shape, weights * spectrum))

    @cached_property
    def _of_terms(self) -> SpectrumModel | None:
        """The model of a family of terms, which needs no training and fits its many weights best; else None."""
        if self.family is None or self.family.terms is None:
            return None
        try:
            return term_model(self.family, ModelInfo(name=self.family.name))
        except InputError:
            return None

    @cached_property
    def _samples(self) -> tuple[Floats, Floats]:
        assert self.family is not None
        points = sample_points(len(self.family.free), 768 if self.family.steady or self.family.name == "line" else 128)
        return points, unit_rows(self.family.spectra(points)).astype(np.float32)


def candidates(
    cube: Cube | None, known: Mapping[str, SpectrumModel], earlier: Sequence[Candidate] = ()
) -> list[Candidate]:
    """Saved, `known` and cached models, and the families that suit the cube. `earlier` ones are not read again."""
    found: dict[str, Candidate] = {}
    offered = offered_families(cube) if cube is not None else []
    titles = {family_text(ref.family): title for title, ref in offered if ref.family is not None}
    for candidate in _trained(cube, known, {c.model.digest: c.model for c in earlier if c.model is not None}):
        default = titles.get(candidate.key) if candidate.ref.name in candidate.key else None
        found.setdefault(candidate.key, replace(candidate, title=default or candidate.title))
    untrained = {candidate.key: candidate for candidate in earlier if candidate.family is not None}
    for title, ref in offered:
        assert cube is not None and ref.family is not None
        if (key := family_text(ref.family)) not in found:
            candidate = untrained.get(key) or _untrained(title, ref, ref.family, cube)
            found.pop(candidate.completed, None)  # the same model, from a run
            found[key] = candidate
    return list(found.values())


def _untrained(title: str, ref: ModelRef, spec: FamilySpec, cube: Cube) -> Candidate:
    """The candidate of an untrained family, completed from the cube's values (such as a redshift) if possible."""
    with suppress(InputError):
        full = settled(spec, cube)[0]
        return Candidate(title, ref, family=build_family(full, cube), completed=family_text(with_units(full, cube)))
    return Candidate(title, ref, family=build_family(spec, cube))


def _trained(
    cube: Cube | None, known: Mapping[str, SpectrumModel], loaded: Mapping[str, SpectrumModel]
) -> Iterator[Candidate]:
    entries = shelf.entries()
    here = None if cube is None else Channels.of(cube)
    for entry in entries:
        made_here = here is not None and entry.info.channels is not None and entry.info.channels.same_as(here)
        if entry.cached and not made_here:
            continue
        model = None
        if cube is None or fits(entry.info, cube):
            with suppress(InputError):
                model = loaded.get(entry.digest) or entry.load()
        if not (entry.cached and any(not other.cached and other.digest == entry.digest for other in entries)):
            spec = entry.info.family
            title = family_text(spec) if entry.cached and spec is not None and not spec.options else entry.name
            yield Candidate(title, entry.ref, model, entry=entry)
    for digest, model in known.items():
        if all(entry.digest != digest for entry in entries) and (cube is None or fits(model.info, cube)):
            yield Candidate(model.name, model.ref, model)
