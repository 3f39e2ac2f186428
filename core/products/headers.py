"""The parts that every FITS file we write has in common. Headers are built afresh, never copied from the input."""

import gzip
import warnings
from datetime import UTC, datetime
from importlib.metadata import version
from io import BufferedIOBase
from pathlib import Path, PureWindowsPath
from textwrap import wrap

import numpy as np
from astropy.io import fits
from astropy.time import Time
from astropy.wcs import WCS, WCSHDO_P17

from unweave.core.analysis.field_units import systemic_of, velocities
from unweave.core.data.spectral import SpectralAxis
from unweave.core.data.units import parse_unit, unit_text
from unweave.core.products.text import ascii_text
from unweave.core.separation.result import Result

# The third axis of a stack of maps.
INDEX_AXIS: dict[str, str | float] = {"CTYPE3": "INDEX", "CRPIX3": 1.0, "CRVAL3": 0.0, "CDELT3": 1.0}


def creator() -> str:
    return f"Unweave {version('unweave')}"


def set_text(header: fits.Header, key: str, text: str, comment: str = "") -> None:
    """Set a keyword to any text, of any length."""
    value = ascii_text(text)
    width = len(value.replace("'", "''"))
    if width > 68:
        header["LONGSTRN"] = ("OGIP 1.0", "long strings continue over several cards")
    header[key] = (value, comment if max(width, 18) + len(comment) <= 65 else "")


def add_comment(header: fits.Header, text: str, key: str = "COMMENT") -> None:
    for line in wrap(ascii_text(text), 72):
        header[key] = line


def observation_header(result: Result) -> fits.Header:
    """What was observed, when and with what."""
    header = fits.Header()
    seen = result.observation
    texts = {"OBJECT": seen.target, "TELESCOP": seen.telescope, "INSTRUME": seen.instrument, "FILTER": seen.filter}
    for key, text in texts.items():
        if text:
            set_text(header, key, text)
    if date := _fits_date(seen.date):
        header["DATE-OBS"] = date.fits
        header["MJD-OBS"] = float(date.mjd)
    if seen.exposure:
        header["EXPOSURE"] = (seen.exposure, "[s]")
    header["CREATOR"] = creator()
    header["DATE"] = (datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S"), "when this file was written (UTC)")
    return header


def _fits_date(text: str) -> Time | None:
    try:
        return Time(datetime.fromisoformat(text).replace(tzinfo=None), scale="tai")  # TAI needs no leap seconds
    except ValueError:
        return None


def add_provenance(header: fits.Header, result: Result) -> None:
    """How the result was made."""
    settings = result.recipe.settings
    header["METHOD"] = (settings.method, "separation method")
    header["NCOMP"] = (len(result.components), "number of components")
    header["SEED"] = (settings.seed, "random seed")
    set_text(header, "NOISE", result.noise, "noise model")
    unit = unit_text(result.spectral.unit)
    header["BANDLO"] = (float(result.spectral.lo.value.min()), f"[{unit}] lower end of the band")
    header["BANDHI"] = (float(result.spectral.hi.value.max()), f"[{unit}] upper end of the band")
    if source := result.recipe.source:
        for name in source.files:
            # A Windows path splits at either kind of slash, wherever the result was made.
            add_comment(header, f"Input: {PureWindowsPath(name).name}", "HISTORY")
    for note in result.notes:
        add_comment(header, f"Note: {note}", "HISTORY")


def describe_component(header: fits.Header, result: Result, index: int) -> None:
    component = result.components[index]
    header["COMPNUM"] = (index, "component, counted from 0")
    set_text(header, "COMPNAME", component.name, "its name")
    set_text(header, "MODEL", component.model.name if component.model else "", "its model; empty when free")
    for number, parameter in enumerate(component.parameters, 1):
        set_text(header, f"PARNAM{number}", parameter.name)
        header[f"PARVAL{number}"] = (parameter.value, ascii_text(f"[{parameter.unit}]")[:40] if parameter.unit else "")
        if parameter.error is not None:
            header[f"PARERR{number}"] = (parameter.error, "1 sigma")
    if component.flux_error is not None:
        header["FLUXERR"] = (component.flux_error, "1 sigma on its flux over the whole field")


def describe_velocities(header: fits.Header, result: Result) -> None:
    """The convention, the standard of rest and the zero point of velocities in km/s."""
    if doppler := velocities(result):
        header["VELCONV"] = (doppler.convention, "Doppler convention")
    if result.observation.spectral_frame:
        set_text(header, "SPECSYS", result.observation.spectral_frame)
    if systemic := systemic_of(result):
        key, meaning = ("ZSYS", "redshift") if systemic.is_redshift else ("VSYS", "[km/s] velocity")
        header[key] = (systemic.value, f"{meaning} of the source, the zero point")


def sky_cards(wcs: WCS) -> fits.Header:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cards = wcs.to_header(relax=WCSHDO_P17 if wcs.sip is None else True)
    # Only the sky is described here. Readers take the time axis's keywords for a sign that there is one.
    for key in ("MJDREF", "MJDREFI", "MJDREFF", "DATEREF", "RESTFRQ", "RESTWAV"):
        cards.remove(key, ignore_missing=True)
    # wcslib's own formatting of 17 digits is not always standard FITS.
    return fits.Header([(card.keyword, card.value, card.comment) for card in cards.cards])


def image_header(result: Result, unit: str, third_axis: dict[str, str | float] | None = None) -> fits.Header:
    """The header of an image on the result's sky grid, or with `third_axis` of a stack of them."""
    header = fits.Header()
    if result.wcs is not None:
        header.extend(sky_cards(result.wcs))
    elif third_axis:
        for axis in (1, 2):
            header.update({f"CTYPE{axis}": "PIXEL", f"CRPIX{axis}": 1.0, f"CRVAL{axis}": 1.0, f"CDELT{axis}": 1.0})
    if third_axis:
        header.set("WCSAXES", 3, before=0)
        header.update(third_axis)
    if unit:
        set_text(header, "BUNIT", unit)
    if result.observation.beam:
        for key, value in zip(("BMAJ", "BMIN", "BPA"), result.observation.beam, strict=True):
            header[key] = (value, "[deg]")
    described = observation_header(result)
    if "MJD-OBS" in header or "DATE-OBS" in header:  # The frame's own date decides some coordinates.
        described.remove("DATE-OBS", ignore_missing=True)
        described.remove("MJD-OBS", ignore_missing=True)
    header.extend(described, unique=True)
    return header


def text_column(name: str, texts: list[str]) -> fits.Column:
    values = [ascii_text(text) for text in texts]
    width = max([1, *map(len, values)])
    return fits.Column(name, f"{width}A", array=np.array(values, dtype=f"S{width}"))


def channels_table(spectral: SpectralAxis) -> fits.BinTableHDU:
    unit = unit_text(spectral.unit) or None
    parts = {"CENTER": spectral.centers, "LO": spectral.lo, "HI": spectral.hi}
    columns = [fits.Column(name, "D", unit, array=part.to_value(spectral.unit)) for name, part in parts.items()]
    return fits.BinTableHDU.from_columns(columns, name="CHANNELS")


class _Sink:
    """Wraps a file so that astropy takes it for a stream, and sends every byte through `write`.

    Given a real file it uses NumPy's `tofile`, which on a full disk can lose the end of an array without an error. It
    also rewords errors and drops their numbers, so ``failure`` keeps the original.
    """

    def __init__(self, file: BufferedIOBase) -> None:
        self._file, self.tell = file, file.tell
        self.failure: OSError | None = None

    def write(self, content: bytes) -> None:
        try:
            self._file.write(content)
        except OSError as error:
            self.failure = error
            raise


def write_fits(hdus: list[fits.hdu.base._BaseHDU], path: Path) -> None:
    for hdu in hdus:
        if hdu.data is not None and not hdu.data.flags.c_contiguous:  # astropy would write one value at a time.
            hdu.data = np.ascontiguousarray(hdu.data)
    with gzip.open(path, "wb", compresslevel=4) if path.suffix == ".gz" else path.open("wb") as file:
        sink = _Sink(file)
        try:
            fits.HDUList(hdus).writeto(sink, checksum=True)
        except OSError as error:
            raise sink.failure or error from None


def quotient_unit(above: str, below: str) -> str:
    """The text of the unit `above` / `below`, also when astropy knows neither."""
    top, bottom = parse_unit(above), parse_unit(below)
    if top is not None and bottom is not None:
        return unit_text(top / bottom)
    return f"{above or 1} / ({below})" if below else above
