"""Ways of marking bad values, and of stating noise, that differ from program to program."""

import re
from dataclasses import replace

import numpy as np

from unweave.core.data.disk import Box
from unweave.core.data.units import parse_unit
from unweave.core.data.voxels import Flags, Noise, StoredArray

_PLACEHOLDERS = (-99, -999, -9999, -99999, -999999, -99.9, -99.99, -999.9, -999.99, -9999.9, -9999.99, -1000, -32768)
_POWERS: dict[Noise, int] = {"error": 1, "variance": 2, "inverse error": -1, "inverse variance": -2}


def _sampled(stored: StoredArray) -> Box:
    """Some planes, with their first rows and columns, where padding lies."""
    channels, ny, nx = stored.raw.shape
    return np.s_[:: max(1, channels // 6), :: max(1, ny // 48), :: max(1, nx // 48)]


def without_placeholder(stored: StoredArray, notes: list[str]) -> StoredArray:
    """Blank a value such as -9999 or -1e30, if it lies far below all others."""
    if stored.blank is not None or stored.scaled:
        return stored
    values = stored.read(_sampled(stored))
    values = values[np.isfinite(values)]
    lowest = float(values.min(initial=0))
    others = values[values != lowest]
    if not others.size or lowest > 5 * min(0, others.min()):
        return stored
    huge = lowest < -1e9 and -lowest > 1e6 * np.abs(others).max()
    if not huge and not np.isclose(lowest, _PLACEHOLDERS, rtol=1e-6, atol=0).any():
        return stored
    notes.append(f"The value {lowest:g} was taken to mark missing data, and is masked.")
    return replace(stored, blank=lowest)


def in_unit_of_data(noise: StoredArray, kind: Noise, own: str, data: str, notes: list[str]) -> StoredArray:
    """Convert an error in mJy for data in Jy. A variance may name the data's unit, or its square."""
    noise_unit, data_unit = parse_unit(own), parse_unit(data)
    if not own or not data or noise_unit is None or data_unit is None or noise_unit == data_unit:
        return noise
    power = _POWERS[kind]
    # MUSE appends the power to the data's unit without brackets.
    if re.fullmatch(rf"{re.escape(data)}\s*(\*\*|\^)?\(?{power}\)?", own):
        return noise
    if noise_unit.is_equivalent(data_unit**power):
        factor = float(noise_unit.to(data_unit**power))
    elif noise_unit.is_equivalent(data_unit):
        factor = float(noise_unit.to(data_unit)) ** power
    else:
        notes.append(f'Warning: the {kind} is in "{own}", and the data in "{data}". It was used as it is.')
        return noise
    if abs(factor - 1) < 1e-6:
        return noise
    notes.append(f'The {kind} was converted from "{own}" to match the data.')
    return replace(noise, scale=noise.scale * factor, zero=noise.zero * factor)


def noise_kind_warnings(label: str, values: StoredArray, noise: StoredArray, kind: Noise) -> list[str]:
    """A warning if the `noise` looks like a variance under the name of an error, or the reverse.

    Read as named, it then misses the scatter between neighbouring channels by three powers of ten or more.
    """
    channels, ny, nx = values.raw.shape
    box = np.s_[channels // 2 : channels // 2 + 8, :: max(1, ny // 32), :: max(1, nx // 32)]
    steps, stored = (
        part[np.isfinite(part) & (part > 0)] for part in (abs(np.diff(values.read(box), axis=0)), noise.read(box))
    )
    if _POWERS[kind] < 0 or not steps.size or not stored.size:
        return []
    scatter, level = np.log10(np.median(steps)), np.log10(np.median(stored))
    named, other = abs(level / _POWERS[kind] - scatter), abs(level / (3 - _POWERS[kind]) - scatter)
    if named < 3 or other > 1:
        return []
    seems = "a variance" if kind == "error" else "an error"
    return [
        f"Warning: beside the data's scatter, extension {label} looks like {seems}, despite its name. "
        f"If it is, give --noise-kind {seems.split()[1]}: until then the weights are wrong."
    ]


def inverted_mask_warnings(label: str, values: StoredArray, flags: Flags) -> list[str]:
    """A warning if the mask hides most of the measured values, as one does that marks the good ones with 1."""
    data, masked = np.abs(values.read(_sampled(values))), ~flags.good(_sampled(flags))
    hidden, kept = (data[(data > 0) & np.isfinite(data) & part] for part in (masked, ~masked))
    if hidden.size <= kept.size:
        return []
    return [
        f"Warning: extension {label} masks {hidden.size / (hidden.size + kept.size):.0%} of the measured values. "
        "If it marks the good ones instead, give --mask-bits zero; if only some flags mean bad data, give those."
    ]


def flags_in_use(label: str, flags: Flags) -> list[str]:
    """A note on which flag bits are set, and how often. Some may only mark values that the pipeline has repaired."""
    bits = flags.bits(_sampled(flags)) & np.uint64(flags.bad % 2**64)
    every = int(np.bitwise_or.reduce(bits, axis=None))
    used = [1 << place for place in range(64) if every >> place & 1]
    if not 0 < len(used) < 32 or (used == [1] and "MASK" in label):
        return []
    shares = ", ".join(f"{flag} ({100 * np.mean(bits & np.uint64(flag) != 0):.3g}%)" for flag in used[:8])
    return [
        f"The flags that mask in a sample of {label} are {shares}{' and more' * (len(used) > 8)}. "
        "To keep values that were only repaired, choose the flags with --mask-bits."
    ]


def too_large_for_counts(values: StoredArray) -> bool:
    """Whether the values are typically 2²³ or more, where every float32 is an integer, and so no sign of counts."""
    sample = values.read(_sampled(values))
    positive = sample[sample > 0]
    return bool(positive.size and np.median(positive) >= 2**23)
