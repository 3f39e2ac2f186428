"""The options that several commands share."""

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from unweave.core.errors import InputError

Command = Callable[..., None]


def option(kind: Any, flag: str, metavar: str | None, text: str) -> Any:
    """The annotation of an option that is None unless it is given."""
    return Annotated[kind | None, typer.Option(flag, metavar=metavar, help=text, show_default=False)]


# One for each field of Preparation.
PREPARATION = {
    "band": option(str, "--band", "LO:HI", "The band to use, such as 0.5:8keV. Join several ranges with commas."),
    "channel_width": option(str, "--channel-width", "W", "The width of a channel, such as 88eV."),
    "spacing": option(
        Literal["linear", "log"], "--spacing", None, "The spacing of the channels. Default: from the data."
    ),
    "pixel": option(str, "--pixel", "SIZE", "The size of a pixel: arcseconds, or an angle such as 0.5arcmin."),
    "region": option(str, "--region", "FILE", "DS9, CIAO or CRTF regions to include or exclude."),
    "extension": option(str, "--extension", "NAME", "The extension or variable that holds the data."),
    "arf": option(list[str], "--arf", "FILE", "The effective area. Repeat it for each event list."),
    "rmf": option(list[str], "--rmf", "FILE", "The redistribution matrix, or an RSP. Repeat it for each event list."),
    "exposure_map": option(
        list[str], "--exposure-map", "FILE", "An exposure image or cube. Repeat it for each event list."
    ),
    "background": option(
        str,
        "--background",
        "auto|none|FILE",
        "A flat background found in the data, none, or a region or blank-sky file. Default: auto for event lists.",
    ),
    "axes": option(str, "--axes", "ORDER", "The order of a plain array's axes, such as yxc (c for channel)."),
    "spectral_axis": option(
        str, "--spectral-axis", "AXIS", "Channels that the file does not give: a unit, or FIRST:LAST such as 400:900nm."
    ),
    "energy_scale": option(str, "--energy-scale", "GAIN[,OFFSET]", "For events without energies: keV a PI channel."),
    "common_beam": option(bool, "--common-beam/--no-common-beam", None, "Smooth all channels to one resolution."),
    "medium": option(Literal["air", "vacuum"], "--medium", None, "What the wavelengths are in. Default: as declared."),
    "beam": option(str, "--beam", "MAJ[,MIN,PA]", "The beam's FWHM in arcseconds, and its angle in degrees."),
    "unit": option(str, "--unit", "UNIT", "The unit of the values, such as Jy/beam, in place of the file's."),
    "noise_kind": option(
        str,
        "--noise-kind",
        "[EXT=]KIND",
        "What the noise extension holds: variance, error, inverse-variance or inverse-error. none ignores it.",
    ),
    "mask_bits": option(
        str,
        "--mask-bits",
        "[EXT=]FLAGS",
        "The flags that mask, such as 1,1024, or ~2 for all but 2; all, none, or zero for a mask of good values.",
    ),
    "exposure": option(str, "--exposure", "TIME", "Seconds, or a time such as 50ks. Commas between event lists."),
    "psf": option(
        str, "--psf", "PSF", "A file of kernels, gauss:FWHM, moffat:FWHM,BETA, king:CORE,SLOPE, beam, fit or none."
    ),
    "background_model": option(
        list[str], "--background-model", "FILE", "A cube of expected background counts, whose level is fitted."
    ),
}

# One for each field of Settings, whose `refine` is the opposite of `quick`.
SETTINGS = {
    "method": option(
        Literal["sgmca", "paper", "gmca", "nearest", "hals", "snmf"], "--method", None, "The method. Default: sgmca."
    ),
    "noise": option(
        Literal["auto", "gaussian", "per-channel", "poisson", "variance"], "--noise", None, "The noise. Default: auto."
    ),
    "initial": option(Literal["sparse", "pure-pixel"], "--initial", None, "The start. Default: sparse."),
    "prior": option(
        Literal["auto", "sparse", "min-volume"],
        "--prior",
        None,
        "What settles the mixture of free spectra. Default: auto.",
    ),
    "scales": option(int, "--scales", "N", "The number of wavelet scales. Default: chosen from the data."),
    "nonnegative_maps": option(
        bool, "--nonnegative-maps/--signed-maps", None, "Keep maps from going below 0. Default: chosen from the data."
    ),
    "nonnegative_spectra": option(
        bool, "--nonnegative-spectra/--signed-spectra", None, "The same for the spectra of free components."
    ),
    "give_way": option(
        bool, "--give-way/--no-give-way", None, "Let a spectrum leave its model where the data demand. Default: yes."
    ),
    "points": option(
        str, "--points", "auto|none|FILE", "Point sources: found in the data, none, or from a list. Default: auto."
    ),
    "quick": option(
        bool, "--quick/--no-quick", None, "Stop after the start: no parameter maps, point sources or errors."
    ),
    "seed": option(int, "--seed", "N", "The random seed. Default: 0."),
    "systemic": option(str, "--systemic", "KM/S|z=Z", "The velocity or redshift that velocities are shown from."),
}

Files = typer.Argument(metavar="FILE", help="A cube, event lists to merge, or band images to stack.")
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace existing output. Inputs are never replaced.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress and no summary.")]
ResultPath = Annotated[Path, typer.Option("--output", "-o", metavar="RESULT", help="The FITS file to write.")]
Ranges = Annotated[
    list[str] | None,
    typer.Option("--range", metavar="NAME=LO:HI", help="The range of a family's parameter. NAME=VALUE fixes it."),
]


def takes(name: str, group: Mapping[str, Any]) -> Callable[[Command], Command]:
    """Put a group of options in the place of the argument `name`, which receives those given, as a dictionary."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def gathered(**arguments: Any) -> None:
            values = {field: arguments.pop(field) for field in group}
            given = {field: value for field, value in values.items() if value is not None and value != []}
            if "pixel" in given:
                from unweave.core.io.load import arcseconds

                given["pixel"] = arcseconds(given["pixel"])
            command(**arguments, **{name: given})

        keyword = inspect.Parameter.KEYWORD_ONLY
        added = [inspect.Parameter(field, keyword, default=None, annotation=kind) for field, kind in group.items()]
        own = inspect.signature(command).parameters.values()
        parameters = [each for old in own for each in (added if old.name == name else [old.replace(kind=keyword)])]
        gathered.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        gathered.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return gathered

    return decorate


def pairs(texts: list[str] | None, flag: str, example: str) -> dict[str, str]:
    """The KEY=VALUE arguments of a repeated option."""
    found: dict[str, str] = {}
    for text in texts or ():
        key, _, value = (part.strip() for part in text.partition("="))
        if not key or not value:
            raise InputError(f"{flag} {text} cannot be read. Write it like {flag} {example}.")
        if key in found:
            raise InputError(f"{flag} is given twice for {key}. Keep one.")
        found[key] = value
    return found


def by_index(texts: list[str] | None, flag: str, example: str, count: int) -> dict[int, str]:
    """The INDEX=VALUE arguments of a repeated option, for `count` components."""
    found = pairs(texts, flag, example)
    for key in found:
        if key not in map(str, range(count)):
            raise InputError(f"{flag}: there is no component {key}. The components are numbered 0 to {count - 1}.")
    return {int(key): value for key, value in found.items()}


def parse_ranges(texts: list[str] | None) -> dict[str, str]:
    return pairs(texts, "--range", "photon_index=1:3")


def indices(components: str | None) -> list[int] | None:
    """The value of --components."""
    try:
        return None if components is None else [int(part) for part in components.split(",")]
    except ValueError:
        raise InputError(f"--components {components} cannot be read. Write it like --components 2,0,1.") from None
