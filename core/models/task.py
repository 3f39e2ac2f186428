"""What the training process is given."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.models.model import ModelInfo
from unweave.core.models.network import SplineLayer
from unweave.core.models.window import Window

_ARRAYS = ("spectra", "held_out", "coordinates", "held_out_coordinates", "anchors", "table", "window")


@dataclass(frozen=True, eq=False)
class Task:
    """Spectra of unit norm to learn from, and others to measure the error on.

    ``coordinates`` are their scaled physical parameters, when known. ``anchors`` are spectra picked by hand. A
    family that can be computed anywhere also gives a ``table`` of spectra on the grid of coordinates ``nodes``,
    perhaps within a packed ``window``.
    """

    info: ModelInfo
    dim: int
    spectra: Floats
    held_out: Floats
    coordinates: Floats | None = None
    held_out_coordinates: Floats | None = None
    anchors: Floats | None = None
    table: Floats | None = None
    window: Floats | None = None
    nodes: tuple[Floats, ...] = ()
    epochs: int = 0

    def interpolating(self) -> SplineLayer:
        """The decoder that passes through every spectrum of the table."""
        assert self.table is not None
        window = None if self.window is None else Window.unpacked(self.window)
        layer = SplineLayer.through(self.nodes, self.table, window)
        sizes = np.abs(layer.readout)
        # Far from a line the weights are nearly zero; making them zero lets the file compress.
        kept = sizes >= (1e-9 if window is None else 1e-5) * sizes.max(axis=-1, keepdims=True)
        return replace(layer, readout=np.where(kept, layer.readout / sizes.max(), 0).astype(np.float32))

    def write(self, path: Path) -> None:
        arrays = {name: getattr(self, name) for name in _ARRAYS if getattr(self, name) is not None}
        arrays |= {f"nodes{axis}": nodes for axis, nodes in enumerate(self.nodes)}
        np.savez(path, info=self.info.model_dump_json(), dim=self.dim, epochs=self.epochs, **arrays)

    @classmethod
    def read(cls, path: Path) -> Self:
        with np.load(path, allow_pickle=False) as stored:
            dim = int(stored["dim"])
            return cls(
                ModelInfo.model_validate_json(str(stored["info"])),
                dim,
                nodes=tuple(stored[f"nodes{axis}"] for axis in range(dim) if "table" in stored),
                epochs=int(stored["epochs"]),
                **{name: stored[name] for name in _ARRAYS if name in stored},
            )
