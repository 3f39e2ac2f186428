"""From the scene of the first observation to that of all, and from there to each one's own."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

from unweave.core.arrays import Bools, Floats
from unweave.core.models.channels import Channels
from unweave.core.models.model import SpectrumModel
from unweave.core.models.transfer import DetectedFlux, counting_time, transferred
from unweave.core.separation.fit.scene import FreeComponent, ModelledComponent, Scene, SkyComponent
from unweave.core.separation.fit.seeding import modelled_component, with_knowledge
from unweave.core.separation.joint.observations import Observed
from unweave.core.separation.joint.stack import JointDataset
from unweave.core.separation.linear import nearest_known, outer_rows
from unweave.core.separation.steps import Passing

# The chance that noise passes for a component, and the size of its spectrum where it does not show.
_BY_CHANCE, _UNSEEN = 1e-6, 1e-4


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JointModel(SpectrumModel):
    """The first observation's model, which decodes to the live channels of all the ``parts``.

    ``models`` are each one's own, and ``tables`` give what one source puts into each. Parts that share one response
    have none, since their exposure times tell that.
    """

    parts: Sequence[Observed]
    models: Sequence[SpectrumModel]
    tables: Sequence[DetectedFlux | None]

    @classmethod
    def of(cls, model: SpectrumModel, parts: Sequence[Observed]) -> Passing["JointModel"]:
        channels, models, tables = Channels.of(parts[0].cube), [], []
        alike = all(Channels.of(part.cube).same_as(channels) and _same_area(part, parts[0]) for part in parts)
        for part in parts:
            models.append(model if alike or part is parts[0] else transferred(model, part.cube))
            tables.append(None if alike else DetectedFlux(model, part.cube))
            yield
        own = {one.name: getattr(model, one.name) for one in fields(SpectrumModel)}
        return cls(**own, parts=parts, models=models, tables=tables)

    @property
    def original(self) -> SpectrumModel:
        return self.models[0]

    def decode(self, coordinates: ArrayLike) -> Floats:
        places = np.asarray(coordinates, float)
        flat = places.reshape(-1, places.shape[-1])
        logs = [
            np.log(counting_time(part.cube) or 1) if table is None else table.log(flat)
            for part, table in zip(self.parts, self.tables, strict=True)
        ]
        spectra = []
        for part, model, log in zip(self.parts, self.models, logs, strict=True):
            own = model.decode(flat)
            flux = np.exp(log - logs[0]) * part.overlay.scale
            spectra.append((own * (flux / (own @ part.dataset.widths + 1e-300))[:, None])[:, part.dataset.field.live])
        return np.hstack(spectra).reshape(*places.shape[:-1], -1)


def _same_area(part: Observed, first: Observed) -> bool:
    """Whether two observations have the same response, scale included, which `Channels` does not compare."""
    own, other = part.cube.response, first.cube.response
    if own is None or other is None:
        return own is other and part.cube.unit == first.cube.unit
    return own.matrix.shape == other.matrix.shape and np.allclose(own.matrix, other.matrix)


def joint_scene(dataset: JointDataset, first: Scene) -> Passing[Scene]:
    """Extend the `first` observation's scene to all of them, without its point sources.

    A free spectrum starts in the others from a regression on the maps.

    In one that does not show the component, it stays near 0: there it would follow the noise, and the map with it.
    """
    parts, shape, own = dataset.parts, dataset.shape, dataset.parts[0].dataset
    maps, error = (
        nearest_known(np.where(own.field.footprint, one.reshape(-1, *shape), np.nan)).reshape(one.shape)
        for one in (first.maps, first.error)
    )
    fitted = first.background is not None and not first.background.fixed
    regressed: list[tuple[Floats, Bools]] = []
    for part in parts[1:]:
        regressed.append((yield from _regressed(part, maps[:, part.overlay.nearest], flat=fitted)))

    def on_all(spectrum: Floats, row: int) -> Floats:
        return np.concatenate([spectrum, *(rows[row] for rows, _ in regressed)])

    components: list[SkyComponent] = []
    for index, component in enumerate(first.components):
        if isinstance(component, FreeComponent):
            shown = np.repeat([True, *(one[index] for _, one in regressed)], [len(p.dataset.flux) for p in parts])
            spectrum = on_all(component.spectrum, index)
            faint = _UNSEEN * np.linalg.norm(component.spectrum) / np.linalg.norm(spectrum)
            components.append(FreeComponent(spectrum * np.where(shown, 1, faint), open=shown))
            continue
        model = yield from JointModel.of(component.model, parts)
        components.append(joint := modelled_component(dataset, model, component.levels))
        joint.maps = dict(component.maps)
        before, now = component.spectra_at(component.levels), joint.spectra_at(joint.levels)
        joint.gain = joint.gain * (before @ own.flux) / (now @ dataset.flux)
    levels = dataset.backgrounds.start
    levels[dataset.levels[0]] = first.levels
    background = None
    if fitted and first.background is not None:
        flat = on_all(first.background.spectrum, len(maps))
        background = FreeComponent(
            np.maximum(flat, 0) if dataset.likelihood.counts and not len(dataset.backgrounds.templates) else flat
        )
    scene = Scene(components, maps, error, background, levels=levels)
    return with_knowledge(scene, first.known, [(part.cube, part.dataset) for part in parts])


def _regressed(part: Observed, maps: Floats, *, flat: bool) -> Passing[tuple[Floats, Bools]]:
    """(n + flat, channels): the spectra that fit a part best with these (n, own pixels) maps and a `flat` sky.

    Also says which of them it shows.
    """
    dataset, rows = part.dataset, np.vstack([maps, *[np.ones(maps.shape[1])] * flat])
    measured = dataset.measured_flat(part.cube)
    normal, pull = np.zeros((len(dataset.flux), len(rows) ** 2)), np.zeros((len(dataset.flux), len(rows)))
    trusted = (
        part.overlay.inside * (dataset.field.weights if dataset.likelihood.counts else dataset.field.footprint).ravel()
    )
    for chunk in dataset.chunks(part.weighed):
        weights, guide = (
            np.broadcast_to(chunk.precision * trusted[chunk.pixels], chunk.values.shape),
            rows[:, chunk.pixels].T,
        )
        normal += weights @ outer_rows(guide)
        pull += (weights * (chunk.values if measured is None else chunk.values - measured[:, None])) @ guide
        yield
    covariance = np.linalg.pinv(normal.reshape(-1, len(rows), len(rows)), hermitian=True)
    spectra = np.einsum("cij,cj->ic", covariance, pull)
    variance = np.einsum("cii->ic", covariance) * dataset.pixel_correlation + 1e-300
    chi2, channels = np.sum(spectra**2 / variance, axis=1), len(dataset.flux)
    return spectra, chi2 > chdtri(channels, _BY_CHANCE)


def own_scene(dataset: JointDataset, joint: Scene, place: int) -> Scene:
    """The joint scene on one part's own pixels and channels, without point sources."""
    part, channels = dataset.parts[place], dataset.channels[place]
    nearest, components, sizes = part.overlay.nearest, list[SkyComponent](), []
    for component in joint.components:
        if isinstance(component, FreeComponent):
            sizes.append(np.linalg.norm(component.spectrum[channels]) + 1e-300)
            components.append(FreeComponent(component.spectrum[channels] / sizes[-1]))
            continue
        assert isinstance(component.model, JointModel)
        own: ModelledComponent = modelled_component(part.dataset, component.model.models[place], component.levels)
        own.factor, own.maps = (
            component.factor[channels],
            {axis: image[nearest] for axis, image in component.maps.items()},
        )
        sizes.append(np.linalg.norm(component.spectra_at(component.levels)[channels]))
        components.append(own)
    flat = part.dataset.measured_flat(part.cube) if joint.background is None else joint.background.spectrum[channels]
    maps, error = (one[:, nearest] * np.array(sizes)[:, None] for one in (joint.maps, joint.error))
    background = None if flat is None else FreeComponent(flat, fixed=joint.background is None)
    scene = Scene(components, maps, error, background, levels=joint.levels[dataset.levels[place]])
    supports = {i: mask.ravel()[nearest].reshape(part.dataset.shape) for i, mask in joint.known.supports.items()}
    return with_knowledge(scene, replace(joint.known, supports=supports), [(part.cube, part.dataset)])
