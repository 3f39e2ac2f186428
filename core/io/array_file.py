"""Plain cubes in .npy, .npz and .mat files. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from unweave.core.data.disk import FileArray
from unweave.core.data.limits import check_length, check_readable
from unweave.core.data.preparation import Preparation
from unweave.core.data.spectral import SpectralAxis, kind_of
from unweave.core.data.stored import StoredCube
from unweave.core.data.voxels import Flags, Noise, StoredArray, Voxels
from unweave.core.errors import AmbiguousInputError, InputError
from unweave.core.io.companion_choices import MaskChoice, NoiseChoice
from unweave.core.io.conventions import without_placeholder
from unweave.core.io.files import InputFile, damaged
from unweave.core.io.given_axes import axis_order, given_axis, given_unit
from unweave.core.io.unpacking import npy_header
from unweave.core.notes import Note

_DATA = ("cube", "data", "flux", "counts", "y", "x", "v", "img", "image")
_SIDES = (("lines", "cols"), ("nrow", "ncol"), ("rows", "cols"), ("nrows", "ncols"), ("h", "w"), ("height", "width"))
_AXES = ("wavelength", "wavelengths", "wave", "lambda", "energy", "energies", "frequency", "freq", "velocity")
_NOISE: dict[str, Noise] = {
    **dict.fromkeys(("variance", "var"), "variance"),
    **dict.fromkeys(("error", "err", "sigma"), "error"),
    "ivar": "inverse variance",
}


@dataclass(frozen=True)
class Variable:
    """An array in a file, whose shape is known before ``open`` reads or locates it."""

    shape: tuple[int, ...]
    open: Callable[[], NDArray[Any] | FileArray]

    def read(self) -> NDArray[Any]:
        return np.asarray(self.open()[()])


def variables(file: InputFile) -> dict[str, Variable]:
    """The arrays of real numbers in a file, by name, without reading them."""
    if file.format == "npy":
        with file.path.open("rb") as stream:
            shape, fortran, dtype = _checked_header(stream, file.size, file.name)
            offset = stream.tell()
        if dtype.kind not in "fiub" or not math.prod(shape):
            raise InputError(f"{file.name} holds {dtype} {shape}, not real numbers. Save a plain numeric array.")
        if fortran:
            return {"": Variable(shape, lambda: file.array(offset, dtype, shape[::-1]).arranged(np.transpose))}
        return {"": Variable(shape, lambda: file.array(offset, dtype, shape))}
    found = {}
    if file.format == "npz":
        with zipfile.ZipFile(file.path) as archive:
            for member in archive.infolist():
                if member.filename.endswith(".npy"):
                    with archive.open(member) as stream:
                        shape, _, dtype = _checked_header(stream, member.file_size, file.name)
                    if dtype.kind in "fiub":
                        found[member.filename[:-4]] = Variable(shape, cache(partial(_from_npz, file, member)))
    elif file.format == "mat":
        from scipy.io import whosmat

        for name, shape, kind in whosmat(file.path):
            if kind in ("double", "single", "logical") or "int" in kind:
                found[name] = Variable(shape, cache(partial(_from_mat, file, name, shape)))
    elif file.format == "hdf5":
        raise InputError(f"{file.name} is an HDF5 file. Save the cube as FITS or .npy, or from MATLAB with save -v7.")
    else:
        raise InputError(f"{file.name} is not a FITS file, nor a .npy, .npz or .mat file. Choose a cube or event list.")
    return {name: variable for name, variable in found.items() if math.prod(variable.shape)}


def _checked_header(stream: IO[bytes], size: int, name: str) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    shape, fortran, dtype = npy_header(stream)
    if min(shape, default=0) < 0 or (not dtype.hasobject and stream.tell() + math.prod(shape) * dtype.itemsize > size):
        raise damaged(name, "its header claims more than the file holds")
    return shape, fortran, dtype


def _from_npz(file: InputFile, member: zipfile.ZipInfo) -> NDArray[Any]:
    check_readable(file.name, member.file_size)
    with zipfile.ZipFile(file.path) as archive, archive.open(member) as stream:
        return np.lib.format.read_array(stream, allow_pickle=False)


def _from_mat(file: InputFile, name: str, shape: tuple[int, ...]) -> NDArray[Any]:
    from scipy.io import loadmat

    check_readable(file.name, 8 * math.prod(shape))
    values: NDArray[Any] = loadmat(file.path, variable_names=[name])[name]
    if values.dtype.kind not in "fiub":
        raise InputError(f"{name} in {file.name} holds {values.dtype}, not real numbers.")
    return values


def read_array(file: InputFile, preparation: Preparation) -> StoredCube:
    """The cube in a NumPy or MATLAB file, with the channels, noise and mask that arrays beside it give."""
    found = variables(file)
    lower = {name.lower(): variable for name, variable in found.items()}
    sides = _image_sides(lower)
    name = _choose(file, found, sides, preparation.extension)
    shape = found[name].shape
    notes: list[str] = (
        [Note(f"The data come from the array {name} (--extension).", "extension")] if len(found) > 1 else []
    )
    axes = [key for key in _AXES if key in lower and math.prod(lower[key].shape) == max(lower[key].shape, default=0)]
    arrange: Callable[[NDArray[Any]], NDArray[Any]]
    if len(shape) == 2 and sides is not None:
        arrange = partial(_unflattened, sides=sides, order="F" if file.format == "mat" else "C")
        way = "column by column, as MATLAB stores them" if file.format == "mat" else "row by row"
        notes.append(f"The pixels were arranged as {sides[0]} × {sides[1]}, {way}.")
    else:
        lengths = [math.prod(lower[key].shape) for key in axes]
        order = preparation.axes or _usual_order(file, shape, lengths, notes)
        arrange = partial(np.transpose, axes=axis_order(order))

    def stored(variable: Variable) -> StoredArray:
        return StoredArray(variable.open()).arranged(arrange)

    values = without_placeholder(stored(found[name]), notes)
    count = values.raw.shape[0]
    check_length(file.name, count)
    spectral, unit = given_axis(preparation.spectral_axis, count), given_unit(preparation.spectral_axis)
    listed = next((key for key in axes if math.prod(lower[key].shape) == count), None)
    if spectral is None and listed is not None:
        centers = lower[listed].read().ravel().astype(float)
        if unit is not None and np.isfinite(centers).all() and len(np.unique(centers)) == count:
            spectral = SpectralAxis.from_centers(centers, unit, kind_of(unit))
        else:
            notes.append(f"The array {listed} has no unit. Name one with --spectral-axis to use it for the channels.")
    alike = {key: variable for key, variable in lower.items() if key != name.lower() and variable.shape == shape}
    voxels, noise = Voxels(values), NoiseChoice.parse(preparation.noise_kind)
    key = None if noise.ignored else _companion(file, alike, noise.extension, _NOISE, "--noise-kind", noise.kind)
    if key is not None:
        voxels = replace(voxels, noise=stored(alike[key]), noise_kind=noise.kind or _NOISE[key])
        notes.append(Note(f"The variance comes from the array {key}, read as the {voxels.noise_kind}.", "variance"))
    mask = MaskChoice.parse(preparation.mask_bits)
    if mask.bad:
        planes = {key: variable for key, variable in lower.items() if variable.shape == values.raw.shape[1:]}
        key = str(_companion(file, planes | alike, mask.extension, ("mask",), "--mask-bits", mask.bad))
        raw = stored(alike[key]).raw if key in alike else np.broadcast_to(planes[key].read(), values.raw.shape)
        voxels = replace(voxels, flags=(Flags(raw, bad=mask.bad, marks_good=mask.marks_good),))
        notes.append(f"Values are masked by the array {key} (--mask-bits).")
    elif mask.bad is None and "mask" in lower and name.lower() != "mask":
        notes.append(
            "Warning: the array mask was not used, as it may mark good or bad values. "
            "Give --mask-bits all if it marks the bad ones, or --mask-bits zero if the good ones."
        )
    return StoredCube(voxels, spectral or SpectralAxis.numbered(count), notes=tuple(notes))


def _companion(
    file: InputFile, alike: dict[str, Variable], wanted: str | None, usual: Iterable[str], flag: str, choice: object
) -> str | None:
    """The name of the array of noise or of flags: the `wanted` one, or the first with a `usual` name.

    If the user gave a ``choice`` for `flag` and there is no such array, that is an error.
    """
    key = next((key for key in ([wanted.lower()] if wanted else usual) if key in alike), None)
    if key is None and choice is not None:
        advice = f"Put one of {', '.join(alike)} and = before its value" if alike else "Leave it out"
        raise InputError(f"{file.name} has no such array for {flag}, with the shape of the data. {advice}.")
    return key


def _image_sides(lower: dict[str, Variable]) -> tuple[int, int] | None:
    """Rows and columns, as unmixing benchmarks store them beside a (channels, pixels) matrix."""
    for names in _SIDES:
        if all(name in lower and math.prod(lower[name].shape) == 1 for name in names):
            rows, columns = (int(lower[name].read().item()) for name in names)
            return rows, columns
    return None


def _unflattened(matrix: NDArray[Any], sides: tuple[int, int], order: Any) -> NDArray[Any]:
    matrix = matrix if matrix.shape[1] == sides[0] * sides[1] else matrix.T
    return matrix.reshape((len(matrix), *sides), order=order)


def _choose(file: InputFile, found: dict[str, Variable], sides: tuple[int, int] | None, wanted: str | None) -> str:
    """The name of the array that holds the data. Several equally likely ones are an error."""
    cubes = [
        name
        for name, variable in found.items()
        if len(variable.shape) == 3
        or (len(variable.shape) == 2 and sides and sides[0] * sides[1] in variable.shape and min(variable.shape) > 1)
    ]
    if not cubes:
        held = ", ".join(f"{name} {variable.shape}".strip() for name, variable in found.items()) or "no numbers"
        raise InputError(f"{file.name} holds {held}, and a cube has three axes. Save it as (channels, ny, nx).")
    if wanted is not None and cubes != [""]:
        if wanted not in cubes:
            raise InputError(f"{file.name} has no cube named {wanted} (--extension). It has {', '.join(cubes)}.")
        return wanted
    likely = [name for name in cubes if name.lower() not in (*_NOISE, "mask")] or cubes
    if len(likely) > 1:
        largest = max(math.prod(found[name].shape) for name in likely)
        likely = [name for name in likely if name.lower() in _DATA and math.prod(found[name].shape) == largest]
    if len(likely) != 1:
        message = f"{file.name} holds several cubes: {', '.join(cubes)}. Choose one with --extension."
        raise AmbiguousInputError(message, "extension", cubes)
    return likely[0]


def _usual_order(file: InputFile, shape: tuple[int, ...], lengths: list[int], notes: list[str]) -> str:
    """Channels come first in NumPy and last in MATLAB, unless the shape or a list of wavelengths says otherwise."""
    usual, other = ("yxc", "cyx") if file.format == "mat" else ("cyx", "yxc")
    own, opposite = shape[usual.index("c")], shape[other.index("c")]
    if (own in lengths) != (opposite in lengths):
        usual = usual if own in lengths else other
    elif own == shape[1] != opposite:
        raise AmbiguousInputError(
            f"The array in {file.name} has shape {shape}: its channels may be first or last. "
            "Choose with --axes cyx (channel, y, x) or --axes yxc.",
            "axes",
            (other, usual),
        )
    names = ", ".join({"c": "channel"}.get(letter, letter) for letter in usual)
    notes.append(f"The array's axes {shape} were taken as {names} (--axes).")
    return usual
