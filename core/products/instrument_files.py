"""The instrument, as it was fitted, as extensions of the result file."""

from typing import Any

import numpy as np
from astropy.io import fits

from unweave.core.arrays import Floats
from unweave.core.instrument.channel_images import ChannelImages
from unweave.core.instrument.instrument import Background, Instrument
from unweave.core.instrument.psf import Psf
from unweave.core.plain import Plain
from unweave.core.products import headers
from unweave.core.separation.point_sources import Profile
from unweave.core.separation.result import Result


class _PsfDetails(Plain):
    oversampling: int
    description: str


class _BackgroundDetails(Plain):
    name: str
    level: float
    error: float | None


class InstrumentDetails(Plain):
    """What an instrument holds beside its arrays."""

    seconds: float | None = None
    psf: _PsfDetails | None = None
    backgrounds: tuple[_BackgroundDetails, ...] = ()


class ProfileDetails(Plain):
    """What the point sources' profile holds beside its arrays."""

    fwhm: float
    beta: float
    psf: _PsfDetails | None = None


def instrument_details(instrument: Instrument) -> InstrumentDetails:
    return InstrumentDetails.model_validate(instrument, from_attributes=True)


def instrument_extensions(result: Result) -> list[fits.ImageHDU]:
    """Each cube is a pair of extensions, NAME_WEIGHTS (r, channels) and NAME_IMAGES (r, rows, columns)."""
    instrument, sources = result.instrument, result.point_sources
    parts = [
        (f"BACKGROUND{n}", one.values.spectra, one.values.images) for n, one in enumerate(instrument.backgrounds, 1)
    ]
    if instrument.exposure is not None:
        parts.append(("EXPOSURE", instrument.exposure.spectra, instrument.exposure.images))
    for name, psf in (("PSF", instrument.psf), ("POINT_PSF", None if sources is None else sources.profile.psf)):
        if psf is not None:
            parts.append((name, psf.weights, psf.samples))
    hdus = []
    for name, weights, images in parts:
        hdus += [fits.ImageHDU(weights, name=f"{name}_WEIGHTS"), fits.ImageHDU(images, name=f"{name}_IMAGES")]
        headers.add_comment(hdus[-1].header, f"A channel is the sum of these times its column of {name}_WEIGHTS.")
    return hdus


def read_instrument(hdus: fits.HDUList, details: InstrumentDetails) -> Instrument:
    return Instrument(
        exposure=ChannelImages(*_pair(hdus, "EXPOSURE")) if "EXPOSURE_IMAGES" in hdus else None,
        seconds=details.seconds,
        psf=_psf(hdus, "PSF", details.psf),
        backgrounds=tuple(
            Background(one.name, ChannelImages(*_pair(hdus, f"BACKGROUND{n}")), one.level, one.error)
            for n, one in enumerate(details.backgrounds, 1)
        ),
    )


def read_profile(hdus: fits.HDUList, details: ProfileDetails | None) -> Profile | None:
    return None if details is None else Profile(details.fwhm, details.beta, _psf(hdus, "POINT_PSF", details.psf))


def _psf(hdus: fits.HDUList, name: str, details: _PsfDetails | None) -> Psf | None:
    return None if details is None else Psf(*_pair(hdus, name), details.oversampling, details.description)


def _pair(hdus: fits.HDUList, name: str) -> tuple[Floats, Floats]:
    def native(values: Any) -> Floats:
        return np.array(values, values.dtype.newbyteorder("="))

    weights, images = native(hdus[f"{name}_WEIGHTS"].data), native(hdus[f"{name}_IMAGES"].data)
    if weights.shape != (len(images), len(hdus["CHANNELS"].data)):
        raise ValueError(f"the extensions of {name} do not agree")
    return weights, images
