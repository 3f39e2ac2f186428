"""The start of several velocity components of one line.

A blind start sees a line's gradients as much as its components, and gives the copies any places. Here they start as
the copies of one shape, each at one velocity, that best fit the binned cube with amplitudes of one sign.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from unweave.core.arrays import Floats
from unweave.core.models.projection import unit_rows
from unweave.core.separation.fit.optimiser import Iteration, Optimiser
from unweave.core.separation.fit.scene import ModelledComponent, without
from unweave.core.separation.fit.velocity_order import Copy
from unweave.core.separation.linear import add_binned
from unweave.core.separation.request import free_parameters

# The velocities alone need only come within this many times the fit's tolerance.
_ROUGH = 10
_BINS, _MOST_TRIALS, _SWEEPS = 400, 1000, 30


def start_in_order(optimiser: Optimiser, group: Sequence[Copy]) -> Generator[Iteration | None, None, None]:
    """Place the copies, and fit with maps of their velocities alone."""
    scene, dataset, indices = optimiser.scene, optimiser.dataset, [one.index for one in group]
    (ny, nx), inside = dataset.shape, dataset.field.footprint.ravel()
    side = int(np.ceil(np.sqrt(inside.sum() / _BINS)))
    binned = np.zeros((len(dataset.flux), -(-ny // side), -(-nx // side)))
    for chunk in dataset.chunks(optimiser.cube):
        add_binned(binned, chunk.values * chunk.valid * inside[chunk.pixels], chunk.pixels, nx, side)
        yield None
    others = [own[0] for index, own in enumerate(scene.mean_columns()) if index not in indices]
    others += [] if scene.background is None else [scene.background.spectrum]
    copies = _Copies([scene.modelled[index] for index in indices], group, np.reshape(others, (-1, len(binned))))
    whole = scene.maps[indices].sum(axis=0)
    levels = copies.fitted(copies.clear(binned.reshape(len(binned), -1).T))
    scene.maps[indices] = whole / len(group)
    for component, own in zip(copies.components, levels, strict=True):
        component.levels, component.sparsity = own, None
    selection, motions = optimiser.selection, [(one.index, one.axis) for one in group]
    allowed, optimiser.outdated = selection.allowed, True
    selection.allowed = [one for one in allowed if one[0] not in indices or one in motions]
    for _ in optimiser.settle(roughness=_ROUGH):
        yield None
    selection.allowed = allowed


@dataclass(frozen=True, eq=False)
class _Copies:
    """The ``components`` of a ``group``, beside the (k, channels) spectra of the ``others``."""

    components: Sequence[ModelledComponent]
    group: Sequence[Copy]
    others: Floats

    def fitted(self, spectra: Floats) -> list[Floats]:
        """Each one's coordinates for (bins, channels) `spectra`.

        One search starts with them spread over the mean profile, and another adds each where it explains most.
        """
        first, lead, count = self.components[0], self.group[0], len(self.group)
        spectra = spectra * np.sign(spectra.sum(axis=0) @ (first.flux[first.live] / first.gain))
        weights, mean = np.zeros((2, len(first.live)))
        weights[first.live], mean[first.live] = first.gain, spectra.sum(axis=0) / first.gain
        first.levels = first.model.project(mean, weights=weights).coordinates
        centre, width = float(lead.place(first.levels[lead.axis])), lead.per_radian(first)
        shape = np.delete(first.levels, lead.axis)

        ends = lead.place(np.array([-1.0, 1.0]))
        trials = np.arange(ends.min(), ends.max(), max(width / 2, float(np.ptp(ends)) / _MOST_TRIALS))
        places = np.tile(first.levels, (len(trials), 1))
        places[:, lead.axis] = lead.coordinate(trials)
        templates, chosen, left = unit_rows(self.clear(first.spectra_at(places))), list[int](), spectra
        while len(chosen) < count:
            chosen.append(int(np.argmax(np.sum(np.maximum(left @ templates.T, 0) ** 2, axis=0))))
            left = spectra - _amplitudes(templates[chosen], spectra).T @ templates[chosen]

        def misfit(unknowns: Floats) -> float:
            each = zip(self.components, self._levels(unknowns[:count], unknowns[count:]), strict=True)
            rows = unit_rows(self.clear(np.array([component.spectra_at(own) for component, own in each])))
            return float(np.sum((spectra - _amplitudes(rows, spectra).T @ rows) ** 2) / power)

        power, fits = float(np.sum(spectra**2)) + 1e-300, []
        steps = np.diag(np.append(np.full(count, width / 3), np.full(len(shape), -0.2)))
        for start in (centre + width * np.linspace(-0.5, 0.5, count) * (count - 1) ** 0.5, trials[chosen]):
            point = np.append(start, shape)
            options = {"initial_simplex": np.vstack([point, point + steps]), "xatol": np.inf, "fatol": 1e-6}
            fits.append(minimize(misfit, point, method="Nelder-Mead", options=options))
        best = min(fits, key=lambda fit: fit.fun).x
        return self._levels(best[:count], best[count:])

    def clear(self, rows: Floats) -> Floats:
        return without(rows, self.others) if len(self.others) else rows

    def _levels(self, places: Floats, shape: Floats) -> list[Floats]:
        """At these `places` in rising order, with the first one's other coordinates `shape`, as far as ranges allow."""
        rest = free_parameters(self.components[0].model)
        del rest[self.group[0].axis]
        values, found = {one.name: one.value(np.clip(c, -1, 1)) for one, c in zip(rest, shape, strict=True)}, []
        for component, copy, place in zip(self.components, self.group, np.sort(places), strict=True):
            own = [
                one.coordinate(np.clip(values[one.name], one.lo, one.hi)) if one.name in values else 0.0
                for one in free_parameters(component.model)
            ]
            own[copy.axis] = copy.coordinate(place)
            found.append(np.array(own, float))
        return found


def _amplitudes(rows: Floats, spectra: Floats) -> Floats:
    """(k, bins): non-negative least squares of each of the `spectra` on k unit `rows`, by coordinate descent."""
    gram, pull = rows @ rows.T, rows @ spectra.T
    found = np.maximum(np.linalg.lstsq(gram, pull, rcond=1e-3)[0], 0)
    for _ in range(_SWEEPS):
        for k in range(len(rows)):
            found[k] = np.maximum(found[k] + pull[k] - gram[k] @ found, 0)
    return np.asarray(found)
