"""What the user's ties, supports and smooth spectra did, in words."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np
from scipy.special import chdtrc, ndtri

from unweave.core.notes import Note, warning
from unweave.core.separation.fit.newton import Newton, Step
from unweave.core.separation.fit.optimiser import Optimiser
from unweave.core.separation.fit.smoothness import features_of
from unweave.core.separation.fit.spectra import regress
from unweave.core.separation.knowledge.ties import Link, elimination
from unweave.core.separation.recipe import Recipe
from unweave.core.separation.request import free_parameters
from unweave.core.separation.result import ComponentFit

# In σ.
_DISPUTED = 4.0
# A spectrum is not smooth if its significant narrow features are this share of its size.
_FEATURED = 0.05


def knowledge_notes(recipe: Recipe, optimiser: Optimiser, components: Sequence[ComponentFit]) -> Iterator[Note]:
    known, footprint = optimiser.scene.known, optimiser.dataset.field.footprint
    for link in known.links:
        names, parameter = " and ".join(components[index].name for index, _ in link.members), link.parameters[0]
        how = "equal" if link.pivot is None else f"opposite about {link.pivot:.6g} {parameter.unit}".rstrip()
        yield Note(f"Tied: {parameter.name} of {names} is {how}, in every pixel.", "tie")
        if (sigma := _tension(optimiser.newton, optimiser.step, link)) > _DISPUTED:
            yield warning(
                f"the data dispute the tie of {parameter.name} in {names}, by {sigma:.0f}σ. Untie it (--tie)"
                + (", or check the systemic velocity (--systemic)." if link.pivot is not None else "."),
                "disputed-tie",
            )
    for index in recipe.knowledge.support:
        name = components[index].name
        if (support := known.supports.get(index)) is None:
            yield Note(f"The support of {name} covers the whole field, and changes nothing.", "support", "caution")
            continue
        yield Note(
            f"{name} is held at 0 outside its support, of {np.sum(support & footprint):,} pixels. Any of its light "
            "that lies outside has gone to the other components or the background.",
            "support",
        )
    for index, axes in groupby(optimiser.selection.missed(optimiser.newton, optimiser.step), lambda one: one[0]):
        missed, physical = list(axes), free_parameters(optimiser.scene.modelled[index].model)
        free, other = [physical[axis].name for _, axis in missed], optimiser.selection.withheld[missed[0]]
        yield Note(
            f"{components[index].name} seems to vary in {' or '.join(free)}. That is not mapped, since a map could "
            f"stand in for {components[other].name}, and the errors leave this choice out. To map it all the same, "
            f"name it (--vary {index}={','.join(free)}).",
            "map-withheld",
            "caution",
        )
    for index in known.smooth:
        name, dataset = components[index].name, optimiser.dataset
        yield Note(f"The spectrum of {name} is held smooth, as far as the data allow.", "smooth")
        noise = regress(dataset, optimiser.newton.curvature, list(range(len(components)))).noise[index]
        spectrum = optimiser.newton.directions.means[index]
        features = features_of(known.bands, spectrum, noise * dataset.noise_in_sums)
        if np.linalg.norm(features) > _FEATURED * np.linalg.norm(spectrum):
            yield warning(
                f"{name} has lines or bands of its own, so it is not smooth. Any that it shares with another component "
                "were given to that one, and the fluxes may be far off. Set it free again (--smooth none).",
                "disputed-smoothness",
            )


def _tension(newton: Newton, step: Step, link: Link) -> float:
    """In σ, how much better the levels would fit without this link: Rao's score test."""
    links, gains = newton.scene.known.links, []
    for kept in (links, [other for other in links if other is not link]):
        along, _ = elimination(kept, newton.parameters, newton.coordinates(), len(step.score))
        gains.append(step.score @ along @ np.linalg.solve(along.T @ step.fisher @ along, step.score @ along))
    chi2 = max(float(gains[1] - gains[0]), 0)
    chance = chdtrc(len(link.members) - 1, chi2)
    return float(-ndtri(chance / 2) if chance > 1e-300 else np.sqrt(chi2))
