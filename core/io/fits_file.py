"""The HDUs of a FITS file, each checked against the file's size before anything is read.

astropy decodes tile-compressed images and tables of text or of varying length. Plain images and columns are located
here instead, for two measured reasons. `fits.open` only warns of a MUSE file that is cut within the header of STAT, and
gives it without its variance. And `HDU.section` takes 6 to 9 times as long to read rows through 3,700 planes;
`data.disk` says why a memory map is not used either.
"""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from unweave.core.arrays import Floats
from unweave.core.data.disk import FileArray, Scratch
from unweave.core.data.limits import check_readable, held_bytes
from unweave.core.data.voxels import StoredArray
from unweave.core.errors import InputError
from unweave.core.io.files import InputFile, damaged
from unweave.core.io.header import Header

BLOCK = 2880
_PIXEL_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_NUMBER_TYPES = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8", "X": "u1"}
_OTHER_SIZES = {"L": 1, "A": 1, "C": 8, "M": 16, "P": 8, "Q": 16}


@dataclass(frozen=True)
class Column:
    """``number`` counts from 1, as in the header. ``dtype`` is ``None`` unless the cells are plain numbers."""

    number: int
    unit: str
    offset: int
    repeat: int
    dtype: str | None


@dataclass(frozen=True, eq=False)
class Hdu:
    """A header, and the place of its data: `offset` bytes into the file. `index` counts from 0."""

    file: InputFile
    index: int
    header: Header
    offset: int

    @property
    def name(self) -> str:
        return self.header.text("EXTNAME").upper() or ("" if self.index else "PRIMARY")

    @property
    def label(self) -> str:
        return self.name or str(self.index)

    @property
    def is_compressed(self) -> bool:
        return self.header.text("ZIMAGE") == "T"

    @property
    def is_table(self) -> bool:
        return self.header.text("XTENSION") in ("BINTABLE", "A3DTABLE") and not self.is_compressed

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """An image's shape in NumPy's order; () for anything else."""
        if self.index and not self.is_compressed and self.header.text("XTENSION") not in ("IMAGE", "IUEIMAGE"):
            return ()
        shape = _axes(self.header, "ZNAXIS" if self.is_compressed else "NAXIS")[::-1]
        return shape if all(shape) else ()

    @property
    def rows(self) -> int:
        return int(self.header.number("NAXIS2", 0))

    @property
    def extent(self) -> tuple[int, int]:
        """Where the header starts in the file, and where the padded data end."""
        return self.offset - _padded(80 * len(self.header.lines) + 80), self.offset + _padded(_data_size(self.header))

    @contextmanager
    def in_astropy(self) -> Iterator[Any]:
        """This HDU as astropy reads it, for what is not plain numbers."""
        with self.file.path.open("rb") as file, fits.open(file, memmap=False, ignore_missing_simple=True) as hdus:
            yield hdus[self.index]

    def image(self) -> StoredArray:
        """The image, with its axes as in the file. Unless it is tile-compressed, nothing is read yet."""
        header, shape = self.header, self.shape
        if self.is_compressed:
            tiles = [header.number(f"ZTILE{axis}", 1 if axis > 1 else shape[-1]) for axis in range(len(shape), 0, -1)]
            if min(tiles) < 1 or math.prod(np.ceil(np.divide(shape, tiles))) != self.rows:
                raise damaged(self.file.name, "its header claims more than the file holds")
            values = self._unpacked()
            # astropy has applied the scaling, and BLANK too if it made floats.
            blank = self._blank() if values.dtype.kind in "iu" else None
            return StoredArray(values, blank=None if blank is None else blank + int(header.number("BZERO", 0)))
        dtype = _PIXEL_TYPES[int(header.number("BITPIX", 0))]
        return StoredArray(
            self.file.array(self.offset, dtype, shape),
            header.number("BSCALE", 1),
            header.number("BZERO", 0),
            None if "f" in dtype else self._blank(),
        )

    def _unpacked(self) -> NDArray[Any] | FileArray:
        """A tile-compressed image. A large one is unpacked to a temporary file."""
        shape = self.shape
        with self.in_astropy() as hdu:
            if math.prod(shape) * abs(self.header.number("ZBITPIX", 64)) / 8 <= held_bytes():
                return np.asarray(hdu.data)
            # Stokes axes of one plane may come before the first long one.
            axis = next((axis for axis, side in enumerate(shape) if side > 1), 0)
            tile = int(self.header.number(f"ZTILE{len(shape) - axis}", 1))
            step = tile * max(1, 2**22 // (tile * math.prod(shape[axis + 1 :])))
            check_readable(self.file.name, 8 * min(tile, shape[axis]) * math.prod(shape[axis + 1 :]))
            scratch = None
            for start in range(0, shape[axis], step):
                box = (*[slice(None)] * axis, slice(start, min(start + step, shape[axis])))
                part = hdu.section[box]
                scratch = scratch or Scratch(shape, part.dtype)
                scratch.values[box] = part
                self.file.report()
        assert scratch is not None
        return scratch.finished()

    def _blank(self) -> int | None:
        text = self.header.text("BLANK")
        return None if not text else int(text) if re.fullmatch(r"-?\d+", text) else int(self.header.number("BLANK", 0))

    @cached_property
    def columns(self) -> dict[str, Column]:
        """A binary table's columns, by their names in upper case."""
        columns: dict[str, Column] = {}
        if not self.is_table:
            return columns
        offset = 0
        for number in range(1, min(int(self.header.number("TFIELDS", 0)), 999) + 1):
            form = re.match(r"(\d*)([BIJKEDXLACMPQ])", self.header.text(f"TFORM{number}").upper())
            if form is None:
                raise damaged(self.file.name, f"column {number} of {self.label} has no valid format")
            repeat, dtype = int(form[1] or 1), _NUMBER_TYPES.get(form[2])
            repeat = -(-repeat // 8) if form[2] == "X" else repeat
            column = Column(number, self.header.text(f"TUNIT{number}"), offset, repeat, dtype)
            columns.setdefault(self.header.text(f"TTYPE{number}").upper(), column)
            offset += repeat * (np.dtype(dtype).itemsize if dtype else _OTHER_SIZES[form[2]])
        if offset != self.header.number("NAXIS1", 0):
            raise damaged(self.file.name, f"the columns of {self.label} do not add up to its rows")
        return columns

    def column(self, name: str, rows: slice = slice(None)) -> Floats:
        """A column's values after TSCAL and TZERO, NaN at TNULL: (rows,) or (rows, repeat)."""
        return self.decoded(name, self.table(rows))

    def sample(self, name: str) -> Floats:
        """`column`, in some 4,096 evenly spaced rows."""
        return self.column(name, slice(None, None, max(1, self.rows // 4096)))

    def table(self, rows: slice) -> NDArray[np.uint8]:
        """(rows, NAXIS1): the bytes of these rows, from which several columns can be decoded after one read."""
        return self.file.array(self.offset, "u1", (self.rows, int(self.header.number("NAXIS1", 0))))[rows,]

    def cells(self, name: str, table: NDArray[np.uint8]) -> NDArray[Any]:
        """A column of rows that `table` gave, as stored: (rows, repeat)."""
        column = self.columns.get(name)
        if column is None or column.dtype is None or not column.repeat:
            raise InputError(f"Extension {self.label} of {self.file.name} has no column of numbers named {name}.")
        end = column.offset + column.repeat * np.dtype(column.dtype).itemsize
        return table[:, column.offset : end].view(column.dtype)

    def decoded(self, name: str, table: NDArray[np.uint8]) -> Floats:
        """`column`, from rows that `table` gave."""
        raw, column = self.cells(name, table), self.columns[name]
        with np.errstate(all="ignore"):
            values: Floats = raw.astype(float)
            values *= self.header.number(f"TSCAL{column.number}", 1)
            values += self.header.number(f"TZERO{column.number}", 0)
        if raw.dtype.kind != "f":
            values[raw == self.header.number(f"TNULL{column.number}", np.nan)] = np.nan
        return values[:, 0] if column.repeat == 1 else values


def _axes(header: Header, key: str) -> tuple[int, ...]:
    count = header.number(key, -1)
    lengths = [header.number(f"{key}{axis}", -1) for axis in range(1, int(min(count, 32)) + 1)]
    if not 0 <= count <= 32 or any(length < 0 or length % 1 for length in lengths):
        raise damaged(header.file, f"its {key} cards are missing or impossible")
    return tuple(map(int, lengths))


def read_hdus(file: InputFile) -> list[Hdu]:
    """Every HDU of the file. No data are read."""
    if file.format != "fits":
        raise InputError(f"{file.name} is not a FITS file.")
    hdus: list[Hdu] = []
    offset = 0
    with file.path.open("rb") as stream:
        while offset < file.size:
            stream.seek(offset)
            if hdus and not b"XTENSION".startswith(stream.read(8)):
                stream.seek(offset)
                if b"=" in stream.read(80) and file.size - offset >= BLOCK:
                    raise damaged(file.name, f"extension {len(hdus)} does not start as one")
                break
            stream.seek(offset)
            header = Header(_header_bytes(stream, file.name), file.name)
            offset += _padded(80 * len(header.lines) + 80)
            size = _data_size(header)
            if size and offset + size > file.size:
                raise InputError(
                    f"{file.name} is truncated: its header claims {offset + size:,} bytes, and the file holds "
                    f"{file.size:,}. Copy or download it again."
                )
            hdus.append(Hdu(file, len(hdus), header, offset))
            offset += _padded(size)
    return hdus


def _padded(size: int) -> int:
    return -(-size // BLOCK) * BLOCK


def _header_bytes(stream: Any, name: str) -> bytes:
    blocks: list[bytes] = []
    while len(blocks) < 10_000 and (block := stream.read(BLOCK)):
        for start in range(0, len(block) - 79, 80):
            if block[start : start + 8].rstrip(b" \0") == b"END":
                return b"".join([*blocks, block[:start]])
        blocks.append(block)
    raise damaged(name, "a header has no end")


def _data_size(header: Header) -> int:
    """The bytes of an HDU's data without padding: |BITPIX| / 8 × GCOUNT × (PCOUNT + NAXIS1 × NAXIS2 × …)."""
    bits, axes = header.number("BITPIX", 0), _axes(header, "NAXIS")
    extra, groups = header.number("PCOUNT", 0), header.number("GCOUNT", 1)
    if bits not in _PIXEL_TYPES or extra < 0 or groups < 0:
        raise damaged(header.file, "its BITPIX, PCOUNT or GCOUNT is impossible")
    if header.text("GROUPS") == "T" and axes[:1] == (0,):
        raise InputError(
            f"{header.file} holds random groups: interferometer visibilities, not a cube. Image them first."
        )
    return int(abs(bits)) // 8 * max(1, int(groups)) * (int(extra) + math.prod(axes)) if axes else 0


def find_hdu(hdus: list[Hdu], wanted: str, flag: str = "--extension") -> Hdu:
    """The HDU with this name, "NAME,VERSION" or number, which the user gave with ``flag``."""
    name, _, version = (part.strip() for part in wanted.upper().partition(","))
    for hdu in hdus:
        if name in (hdu.name, str(hdu.index)) and version in ("", hdu.header.text("EXTVER") or "1"):
            return hdu
    names = ", ".join(hdu.label for hdu in hdus[:20])
    raise InputError(f"{hdus[0].file.name} has no extension {wanted} ({flag}). It has {names}.")


def choice_labels(chosen: list[Hdu], hdus: list[Hdu]) -> list[str]:
    """What to give `find_hdu` for each: its name if no other HDU has it, or else its number."""
    names = [hdu.name for hdu in hdus]
    return [hdu.label if names.count(hdu.name) == 1 else str(hdu.index) for hdu in chosen]
