"""How a cube is made from files: plain data, stored in every recipe."""

from typing import Annotated, Literal

from pydantic import Field

from unweave.core.plain import Plain

Medium = Literal["air", "vacuum"]
# Text that is often just a number, and may be written as one in a recipe.
Numeric = Annotated[str, Field(coerce_numbers_to_str=True)]
# The fields of a preparation that list files.
FILE_LISTS = ("arf", "rmf", "exposure_map", "background_model")


class Preparation(Plain):
    """The choices made between a file and its cube. ``None`` leaves a choice to the data.

    ``band`` ("0.5:8keV", or several ranges joined by commas) and ``channel_width`` ("88eV") are text, as
    typed on the command line. ``pixel`` is in arcseconds. ``region`` and ``background`` regions are DS9 or
    CRTF text, or the path of such a file. ``background`` is "auto", "none", a region or a blank-sky file.

    The rest settle what a file leaves open. ``axes`` is the order of an array's axes, such as "yxc"
    (c for channel). ``spectral_axis`` gives the channels of a cube: a unit, "400:900nm" for the first and last
    centre, or a range a channel. ``energy_scale`` is "GAIN" or "GAIN,OFFSET" in keV = OFFSET + GAIN × PI.
    ``common_beam`` smooths every channel to one resolution.

    These overrule the file. ``medium`` is that of the wavelengths, and ``unit`` that of the values. ``beam`` is
    "MAJOR,MINOR,ANGLE" in arcseconds and degrees. ``exposure`` is in seconds, with commas between event lists.
    ``noise_kind`` ("error") and ``mask_bits`` ("1,1024", "~2") say how to read the noise and the flags, and may
    start with the extension that holds them ("UNC=error").

    ``psf`` is a file of kernels, a formula ("moffat:0.8,2.5"), "beam", "fit" or "none". ``background_model`` are
    cubes of expected counts, each with a fitted level.
    """

    band: str | None = None
    channel_width: str | None = None
    spacing: Literal["linear", "log"] | None = None
    pixel: float | None = None
    region: str | None = None
    extension: str | None = None
    arf: tuple[str, ...] = ()
    rmf: tuple[str, ...] = ()
    exposure_map: tuple[str, ...] = ()
    background: str | None = None
    axes: str | None = None
    spectral_axis: str | None = None
    energy_scale: str | None = None
    common_beam: bool = False
    medium: Medium | None = None
    beam: Numeric | None = None
    unit: str | None = None
    noise_kind: str | None = None
    mask_bits: Numeric | None = None
    exposure: Numeric | None = None
    psf: str | None = None
    background_model: tuple[str, ...] = ()


def names_psf_file(psf: str) -> bool:
    """Whether the choice of a PSF is a file's name, and not a formula or a word."""
    kind = psf.partition(":")[0].strip().lower()
    return kind not in ("gauss", "gaussian", "moffat", "king") and psf.strip().lower() not in ("beam", "fit", "none")


class Source(Plain):
    """The files behind a cube, and their preparation. ``joint`` are further observations, to be fitted with it."""

    files: tuple[str, ...]
    preparation: Preparation = Preparation()
    joint: tuple["Source", ...] = ()
