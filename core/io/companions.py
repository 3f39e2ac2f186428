"""The extensions that hold a cube's noise and its flags."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.preparation import Preparation
from unweave.core.data.voxels import Flags, Noise, StoredArray, Voxels
from unweave.core.errors import InputError
from unweave.core.io.companion_choices import MaskChoice, NoiseChoice
from unweave.core.io.conventions import flags_in_use, in_unit_of_data, inverted_mask_warnings, noise_kind_warnings
from unweave.core.io.fits_file import Hdu, find_hdu
from unweave.core.io.layout import Layout
from unweave.core.notes import Note

DATA_NAMES = ("SCI", "DATA", "FLUX", "COUNTS", "PRIMARY", "CUBE", "IMAGE")
_NOISE: dict[str, Noise] = {
    **dict.fromkeys(("STAT", "VAR", "VARIANCE"), "variance"),
    **dict.fromkeys(("IVAR", "INVVAR"), "inverse variance"),
    **dict.fromkeys(("ERR", "ERRS", "ERROR", "ERRORS", "NOISE", "RMS", "UNC", "UNCERT", "UNCERTAINTY"), "error"),
    **dict.fromkeys(("SIG", "SIGMA", "STD", "STDEV", "STDDEV"), "error"),
}
# What ESO's HDUCLAS3 and astropy's UTYPE say of the noise.
_DECLARED: dict[str, Noise] = {
    "MSE": "variance",
    "RMSE": "error",
    "INVMSE": "inverse variance",
    "INVRMSE": "inverse error",
    "VarianceUncertainty": "variance",
    "InverseVariance": "inverse variance",
    "StdDevUncertainty": "error",
}
_FLAGS = ("DQ", "MASK", "QUAL", "QUALITY", "FLAG", "FLAGS", "BADPIX", "BPM")
EXPOSURE_NAMES = ("EXP", "EXPMAP", "EXPOSURE")
_OTHER = (*EXPOSURE_NAMES, "WMAP", "WHT", "WEIGHT", "WEIGHTS", "CON", "DISP", "PREDISP", "LSFPRE", "LSFPOST")
# The cards in which ESO's and JWST's data name their companions.
_NOISE_CARDS, _FLAG_CARDS = ("ERRDATA", "ERREXT"), ("QUALDATA", "MASKEXT")


def _words(hdu: Hdu) -> list[str]:
    name = re.sub(r"INV(ERSE)?[._ -]?VAR(IANCE)?", "IVAR", hdu.name)
    return re.split(r"[._ -]|(?<=^FLUX)(?=ERR|VAR|IVAR)", name)


def role_of(hdu: Hdu) -> str:
    """The word of an extension's name, or else of its class, that marks it as a companion of the data, or ""."""
    named = next((word for word in _words(hdu) if word in _NOISE or word in _FLAGS or word in _OTHER), "")
    kind = hdu.header.text("HDUCLAS2").upper()
    return named or (kind if kind in ("ERROR", "QUALITY") else "")


def named_companions(hdus: list[Hdu]) -> set[str]:
    """The names of the extensions that a header declares as its noise or its flags."""
    named = ((hdu.header.text(key).upper(), hdu) for hdu in hdus for key in (*_NOISE_CARDS, *_FLAG_CARDS))
    return {name for name, hdu in named if name and name != hdu.name}


def missing_extensions(hdus: list[Hdu], data: Hdu) -> list[str]:
    """A warning if the header names extensions that the file lacks, as when it was cut between two HDUs.

    It is no error, since the file may have been trimmed on purpose.
    """
    advice = "If the file was cut short, copy or download it again: a variance or a mask may be missing."
    names = {hdu.name for hdu in hdus}
    named = [data.header.text(*cards).upper() for cards in (_NOISE_CARDS, _FLAG_CARDS)]
    if absent := [name for name in named if name and name not in names]:
        return [f"Warning: the header names extension {' and '.join(absent)}, which the file lacks. {advice}"]
    claimed = hdus[0].header.text("NEXTEND")
    if claimed.isdecimal() and int(claimed) >= len(hdus):
        return [f"Warning: the header announces {claimed} extensions, and the file has {len(hdus) - 1}. {advice}"]
    return []


@dataclass(frozen=True, eq=False)
class Companions:
    """Finds the extensions with the noise and the flags of the HDU ``data``, which is in ``unit``.

    What is done with them is added to ``notes``.
    """

    hdus: list[Hdu]
    data: Hdu
    layout: Layout
    unit: str
    notes: list[str]

    def added_to(self, cube: Voxels, preparation: Preparation) -> Voxels:
        """The voxels with the first usable noise, and with every mask."""
        noise, mask = NoiseChoice.parse(preparation.noise_kind), MaskChoice.parse(preparation.mask_bits)
        noises, masks = self._found(_NOISE_CARDS, noise.extension), self._found(_FLAG_CARDS, mask.extension)
        if noise.ignored:
            self.notes.extend(f"Extension {hdu.label} was not used (--noise-kind)." for hdu in noises)
        else:
            for hdu in noises:
                cube = self._with_noise(cube, hdu, noise.kind, preparation.unit) if cube.noise is None else cube
        for hdu in masks:
            cube = self._with_flags(cube, hdu, mask)
        unused = [hdu for hdu in self._alike() if hdu not in (*noises, *masks)]
        if noise.kind is not None and cube.noise is None:
            raise self._lacking("noise", "--noise-kind", preparation.noise_kind, unused)
        if preparation.mask_bits is not None and mask.bad != 0 and not masks:
            raise self._lacking("flags", "--mask-bits", preparation.mask_bits, unused)
        if unused and not noises and preparation.noise_kind is None and self.data.name != "COUNTS":
            self.notes.append(
                f"Not used, though shaped like the data: extension {', '.join(hdu.label for hdu in unused[:5])}. "
                f"If that is their noise, say so, as in --noise-kind {unused[0].label}=error."
            )
        return cube

    def _alike(self) -> list[Hdu]:
        """The other cubes of the data's shape that are not named as data themselves."""
        others = (hdu for hdu in self.hdus if hdu.name not in (*DATA_NAMES, self.data.name))
        return [hdu for hdu in others if hdu.shape == self.data.shape] if self.layout.axes[0] else []

    def _lacking(self, what: str, flag: str, text: str | None, unused: list[Hdu]) -> InputError:
        advice = f"Name the extension, as in {flag} {unused[0].label}={text}" if unused else f"Leave out {flag}"
        return InputError(f"No usable {what} was found in {self.data.file.name} for {flag} {text}. {advice}.")

    def _found(self, cards: tuple[str, ...], wanted: str | None) -> list[Hdu]:
        """The user's extension, or else those that the header names followed by those whose own name tells."""
        data, flag = self.data, "--noise-kind" if cards == _NOISE_CARDS else "--mask-bits"
        if wanted is not None:
            hdu = find_hdu(self.hdus, wanted, flag)
            if hdu is data or not self.layout.accepts(hdu):
                raise InputError(f"Extension {hdu.label} ({flag}) must be another image with the shape of the data.")
            return [hdu]
        if role_of(data):
            return []
        version = data.header.text("EXTVER") or "1"
        several = sum(hdu.name == data.name for hdu in self.hdus) > 1
        others = [
            hdu
            for hdu in self.hdus
            if hdu is not data and hdu.shape and (not several or (hdu.header.text("EXTVER") or "1") == version)
        ]
        name = data.header.text(*cards).upper()
        found = [hdu for hdu in others if name and hdu.name == name]
        roles = _NOISE if cards == _NOISE_CARDS else _FLAGS
        found += [hdu for hdu in others if hdu not in found and role_of(hdu) in roles and self._owns(hdu)]
        self.notes.extend(
            f"Warning: extension {hdu.label} was not used: its shape is not that of the data."
            for hdu in found
            if not self.layout.accepts(hdu)
        )
        return [hdu for hdu in found if self.layout.accepts(hdu)]

    def _owns(self, hdu: Hdu) -> bool:
        """Whether an extension of noise or flags belongs to this data: by its SCIDATA, or by a name such as SKY_ERR."""
        if hdu.header.text("SCIDATA").upper() == (self.data.name or None):
            return True
        role, words = role_of(hdu), _words(hdu)
        stem = [word for word in _words(self.data) if word not in DATA_NAMES]
        own = [word for word in words if word != role and word not in DATA_NAMES] if role in words else []
        # A bare ERR belongs to the main data, not to a model or a sky cube beside them.
        main = not stem or not any(other.name in DATA_NAMES and other.shape == self.data.shape for other in self.hdus)
        return own == stem or (not own and main)

    def _with_noise(self, cube: Voxels, hdu: Hdu, given: Noise | None, unit: str | None) -> Voxels:
        by_name = next((_NOISE[word] for word in _words(hdu) if word in _NOISE), None)
        kind = given or _DECLARED.get(hdu.header.text("HDUCLAS3", "UTYPE"), by_name)
        if kind is None:
            self.notes.append(
                f"Warning: extension {hdu.label} holds the noise, but was not used: the file does not say whether "
                "it is a variance or an error. Give --noise-kind."
            )
            return cube
        noise = self.layout.arrange(hdu.image())
        if not any((plane > 0).any() for plane in _planes(noise)):
            self.notes.append(f"Warning: extension {hdu.label} was not used: it holds no positive value.")
            return cube
        own = hdu.header.text("BUNIT")
        # Noise that is labelled like the data is in their unit, whatever the user knows that to be.
        remarks: list[str] = []
        converted = in_unit_of_data(noise, kind, own, self.unit, remarks)
        if unit is not None and (remarks or not self.unit):
            remarks.clear()
            converted = in_unit_of_data(noise, kind, own, unit, remarks)
        self.notes.extend(
            [*remarks, Note(f"The variance comes from extension {hdu.label}, read as the {kind}.", "variance")]
        )
        if given is None:
            self.notes.extend(noise_kind_warnings(hdu.label, cube.values, converted, kind))
        return replace(cube, noise=converted, noise_kind=kind)

    def _with_flags(self, cube: Voxels, hdu: Hdu, choice: MaskChoice) -> Voxels:
        stored, declared = self.layout.arrange(hdu.image()), hdu.header.text("QUALMASK")
        bad, source = choice.bad, "--mask-bits"
        if bad is None and re.fullmatch(r"-?\d+", declared):
            bad, source = int(declared), "its QUALMASK"
        if bad == 0:
            self.notes.append(f"The flags of extension {hdu.label} were not used ({source}).")
            return cube
        flags = Flags(
            stored.raw, stored.scale, stored.zero, stored.blank, -1 if bad is None else bad, choice.marks_good
        )
        if not any(flags.good(np.s_[plane : plane + 1, :, :]).any() for plane in range(stored.raw.shape[0])):
            if choice.bad is not None:
                raise InputError(f"With this --mask-bits, extension {hdu.label} masks every value. Choose other bits.")
            self.notes.append(
                f"Warning: extension {hdu.label} was not used: it would mask every value. "
                "Choose the flags that mean bad data with --mask-bits."
            )
            return cube
        if choice.marks_good:
            self.notes.append(f"Values are masked where extension {hdu.label} is zero (--mask-bits).")
        elif flags.bad != -1:
            bits = f"a flag other than {~flags.bad}" if flags.bad < 0 else f"one of the flags in {flags.bad}"
            self.notes.append(f"Values are masked where extension {hdu.label} has {bits} ({source}).")
        else:
            self.notes.append(f"Values are masked where extension {hdu.label} is not zero.")
        if choice.bad is None:
            self.notes.extend([*flags_in_use(hdu.label, flags), *inverted_mask_warnings(hdu.label, cube.values, flags)])
        return replace(cube, flags=(*cube.flags, flags))


def _planes(stored: StoredArray) -> Iterator[Floats]:
    return (stored.read(np.s_[plane : plane + 1, :, :]) for plane in range(stored.raw.shape[0]))
