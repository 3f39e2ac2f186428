"""The default training: settle the coordinates first, then fit the decoder and the encoder to them."""

from dataclasses import replace

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.errors import InputError
from unweave.core.models.learning.common import MARGIN, Report, StageReport, limits_around, scored, spread
from unweave.core.models.learning.decoder import extend_decoder, fit_decoder
from unweave.core.models.learning.encoder import fit_encoder
from unweave.core.models.model import SpectrumModel
from unweave.core.models.network import Decoder, by_flux
from unweave.core.models.task import Task


def train_fast(task: Task, report: Report) -> SpectrumModel:
    if task.table is None or task.coordinates is None:
        return _from_library(task, report)
    # A polynomial piece is good for about half its length beyond its end.
    margins = np.minimum(MARGIN, [[nodes[1] - nodes[0], nodes[-1] - nodes[-2]] for nodes in task.nodes]).T / 2
    limits = np.array([[-1], [1]]) * (1 + margins)
    decoder = task.interpolating()
    model = _assembled(task, decoder, task.spectra, task.coordinates, limits, _stage(report, "encoder", 0.3, 1))
    return scored(model, task.held_out)[0]


def _from_library(task: Task, report: Report) -> SpectrumModel:
    """Score a decoder that has not seen the held-out spectra, and then let it learn from them too."""
    decoder = fit_decoder(task.spectra, task.coordinates, task.dim, _stage(report, "decoder", 0, 0.8))
    samples = decoder.centres
    model = _assembled(
        task, decoder, task.spectra, samples, limits_around(samples), _stage(report, "encoder", 0.8, 0.9)
    )
    model, projections = scored(model, task.held_out)
    placed = task.held_out_coordinates
    if placed is None:
        placed = np.array([projection.coordinates for projection in projections])
    decoder = extend_decoder(decoder, task.spectra, task.held_out, placed)
    return replace(model, decoder=decoder, samples=decoder.centres, limits=limits_around(decoder.centres))


def _stage(report: Report, name: str, start: float, end: float) -> StageReport:
    return lambda done, loss: report(name, start + (end - start) * done, loss)


def _assembled(
    task: Task, decoder: Decoder, spectra: Floats, samples: Floats, limits: Floats, report: StageReport
) -> SpectrumModel:
    turns = [
        np.linalg.norm(decoder.slopes(p, np.eye(task.dim))[1], axis=1) / np.linalg.norm(decoder(p))
        for p in samples[:32]
    ]
    encoder = fit_encoder(spectra, samples, np.median(turns, axis=0), np.random.default_rng(task.info.seed), report)
    anchors = spectra[spread(samples)] if task.anchors is None else task.anchors
    codes = encoder(by_flux(anchors))
    if task.anchors is not None and np.linalg.svd(codes[1:] - codes[0], compute_uv=False)[-1] < 0.02:
        raise InputError("These anchors are too alike, or lie in a line. Pick spectra that differ in more ways.")
    return SpectrumModel(task.info, encoder, decoder, anchors, np.zeros(task.dim), np.eye(task.dim), samples, limits)
