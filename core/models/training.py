"""Training a model on a set of spectra."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from unweave.core.arrays import Floats
from unweave.core.errors import InputError
from unweave.core.models.model import ModelInfo, SpectrumModel, TrainingMethod
from unweave.core.models.parameter import MAX_FREE, Parameter
from unweave.core.models.process import run_task
from unweave.core.models.projection import unit_rows
from unweave.core.models.task import Task
from unweave.core.progress import Progress

MIN_SPECTRA = {1: 10, 2: 25, 3: 60, 4: 120}
MAX_SPECTRA = 2000
HELD_OUT_SHARE = 0.08
PAPER_EPOCHS = 10_000


def train_model(
    spectra: ArrayLike,
    dim: int | None = None,
    *,
    seed: int = 0,
    name: str = "model",
    parameters: Mapping[str, ArrayLike] | None = None,
    anchors: Sequence[int] | None = None,
    method: TrainingMethod = "fast",
    epochs: int | None = None,
    progress: Progress | None = None,
) -> SpectrumModel:
    """Learn a model from a set of example spectra.

    Parameters
    ----------
    spectra
        (samples, channels), on the channels of the cube that the model is for.
    dim
        The number of ways in which the spectra vary besides their brightness, from 1 to 4.
    seed
        On one machine, the same seed gives the same model.
    name
        A name for the model.
    parameters
        By name, the physical values of each spectrum. The model then reports them, and `dim` may be left out.
    anchors
        The dim + 1 rows to use as anchors. By default they are chosen from the spectra.
    method, epochs
        ``method="paper"`` trains the encoder and the decoder together for `epochs`, as the paper does. It is slow.
    progress
        A function that is called with the fraction done. It can cancel the training by raising an exception.

    Returns
    -------
    SpectrumModel
    """
    info = ModelInfo.checked(name=name, method=method, seed=seed)
    return run_task(library_task(spectra, dim, info, parameters, anchors, epochs), progress)


def library_task(
    spectra: ArrayLike,
    dim: int | None,
    info: ModelInfo,
    parameters: Mapping[str, ArrayLike] | None = None,
    anchors: Sequence[int] | None = None,
    epochs: int | None = None,
) -> Task:
    """Check a set of spectra, and split it for training."""
    rows = checked_spectra(spectra)
    found, coordinates = _physical(parameters or {}, len(rows))
    if coordinates is not None and dim not in (None, coordinates.shape[1]):
        varying = ", ".join(p.name for p in found if p.free)
        raise InputError(
            f"The dimension is {dim}, but the parameters that vary are {varying}. Leave the dimension out."
        )
    dim = dim if coordinates is None else coordinates.shape[1]
    if dim is None or dim not in range(1, MAX_FREE + 1):
        raise InputError(f"Give the dimension (--dim): the number of ways in which the spectra vary, 1 to {MAX_FREE}.")
    dim = int(dim)
    if rows.shape[1] <= dim + 1:
        raise InputError(f"{rows.shape[1]} channels are too few for a model of dimension {dim}. Use more channels.")
    distinct = np.sort(np.unique(rows.round(7) + 0.0, axis=0, return_index=True)[1])
    if len(distinct) < MIN_SPECTRA[dim]:
        raise InputError(
            f"A model of dimension {dim} needs at least {MIN_SPECTRA[dim]} spectra of different shapes, and there "
            f"are only {len(distinct)}. Give more, a spectrum a row; a few hundred are best."
        )
    if epochs is not None and (info.method != "paper" or epochs < 1):
        raise InputError('Epochs are a positive number, and apply only to the method "paper".')
    order = np.random.default_rng(info.seed).permutation(distinct)[:MAX_SPECTRA]
    held, kept = np.split(order, [max(2, round(HELD_OUT_SHARE * len(order)))])
    return Task(
        info.changed(parameters=found),
        dim,
        rows[kept],
        rows[held],
        coordinates=None if coordinates is None else coordinates[kept],
        held_out_coordinates=None if coordinates is None else coordinates[held],
        anchors=picked_anchors(rows, anchors, dim),
        epochs=epochs or PAPER_EPOCHS,
    )


def checked_spectra(spectra: ArrayLike) -> Floats:
    """The rows at unit norm, or an `InputError` that names the first bad one."""
    try:
        rows = np.ma.filled(np.ma.asarray(spectra, dtype=float), np.nan).view(np.ndarray)
    except (TypeError, ValueError):
        raise InputError("The spectra must be a table of numbers, a spectrum a row, all of one length.") from None
    if rows.ndim != 2 or rows.size == 0:
        raise InputError(f"The spectra must have the shape (samples, channels), a spectrum a row, not {rows.shape}.")
    for bad, fault in ((~np.isfinite(rows).all(axis=1), "hold NaN or infinity"), (~rows.any(axis=1), "are all zero")):
        if bad.any():
            raise InputError(
                f"{bad.sum()} of the {len(rows)} spectra {fault} (the first is row {bad.argmax()}, counting from 0). "
                "Remove or repair them."
            )
    return unit_rows(rows)


def picked_anchors(rows: Floats, anchors: Sequence[int] | None, dim: int) -> Floats | None:
    if anchors is None:
        return None
    if len(anchors) != dim + 1 or len({a for a in anchors if a in range(len(rows))}) <= dim:
        raise InputError(f"A model of dimension {dim} needs {dim + 1} different anchors, from 0 to {len(rows) - 1}.")
    return rows[[int(anchor) for anchor in anchors]]


def _physical(parameters: Mapping[str, ArrayLike], count: int) -> tuple[tuple[Parameter, ...], Floats | None]:
    """The `Parameter` of each column, with its range and scale, and the (count, dim) coordinates of those that vary."""
    found, columns = [], []
    for name, column in parameters.items():
        values = np.asarray(column)
        if values.shape != (count,) or values.dtype.kind not in "fiu" or not np.isfinite(values).all():
            raise InputError(f"The parameter {name} needs one finite number for each of the {count} spectra.")
        lo, middle, hi = np.percentile(values.astype(float), [0, 50, 100])
        log = lo > 0 and hi > 3 * lo and abs(middle - np.sqrt(lo * hi)) < abs(middle - (lo + hi) / 2)
        unit = str(getattr(column, "unit", None) or "")
        found.append(Parameter(name=name, lo=lo, hi=hi, unit=unit, log=bool(log)))
        if lo < hi:
            columns.append(found[-1].coordinate(values.astype(float)))
    if len(columns) > MAX_FREE:
        varying = ", ".join(p.name for p in found if p.free)
        raise InputError(f"Up to {MAX_FREE} parameters may vary, but these all do: {varying}. Leave some out.")
    return tuple(found), np.column_stack(columns) if columns else None
