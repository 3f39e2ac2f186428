"""Images and cubes that describe the telescope: how their planes meet a cube's pixels and channels."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import astropy.units as u
import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.bands import span_text
from unweave.core.data.binning import CubeBinning
from unweave.core.data.preparation import Preparation
from unweave.core.data.regridding import Binning, Pixels, Regridding
from unweave.core.data.response import Response
from unweave.core.data.spectral import SpectralAxis
from unweave.core.data.stored import StoredCube
from unweave.core.data.true_energies import energy_centers, interpolation, true_energy_shares
from unweave.core.errors import InputError
from unweave.core.io.cube_file import read_cube
from unweave.core.io.files import InputFile, reading
from unweave.core.io.fits_file import Hdu, read_hdus
from unweave.core.io.header import Header
from unweave.core.progress import Progress

_READ_VOXELS, _MOST_PLANES = 2**22, 128


@dataclass(frozen=True)
class Role:
    """What a file is given as, the option or extension that gave it, and the extensions that may hold it."""

    words: str
    flag: str
    extensions: tuple[str, ...]


EXPOSURE = Role("exposure map", "--exposure-map", ("EXPOSURE", "EXPMAP", "EXPOSURE_MAP"))
PSF = Role("PSF", "--psf", ("PSF", "PSF_KERNEL"))
BACKGROUND = Role("background model", "--background-model", ("BACKGROUND", "BKG"))


@dataclass(frozen=True, eq=False)
class Template:
    """An exposure map, a PSF or a background model in its file. An image is a ``stored`` cube of one plane."""

    name: str
    role: Role
    stored: StoredCube
    header: Header

    @classmethod
    def read(cls, path: str, role: Role) -> Self:
        file = InputFile(path)
        with reading(file.name):
            hdus = read_hdus(file)
            images = [hdu for hdu in hdus if sum(side > 1 for side in hdu.shape) > 1]
            if not images:
                other = " A blank-sky event list goes to --background." * (role is BACKGROUND)
                raise InputError(
                    f"{file.name} holds no image or cube, so it is no {role.words}. Check {role.flag}.{other}"
                )
            return cls.of(hdus, next((hdu for hdu in images if hdu.name in role.extensions), images[0]), role)

    @classmethod
    def of(cls, hdus: list[Hdu], hdu: Hdu, role: Role) -> Self:
        stored = read_cube(hdus, hdu, Preparation(noise_kind="none", mask_bits="none"))
        return cls(hdu.file.name, role, stored, hdu.header.over(hdus[0].header))

    def __len__(self) -> int:
        return self.stored.shape[0]

    def __str__(self) -> str:
        return f"The {self.role.words} {self.name} ({self.role.flag})"

    def regridding(self, pixels: Pixels) -> Regridding:
        found = pixels.regridding(self.stored.wcs, self.stored.shape[1:])
        if found is None:
            raise InputError(
                f"{self} cannot be placed: it or the data lack sky coordinates, and their images differ in size."
            )
        return found

    def planes(self, regridding: Regridding | None, progress: Progress, *, signed: bool = False) -> Iterator[Floats]:
        """Yield the planes, a few at a time, as (k, ny, nx): on the cube's pixels, or without `regridding` on their
        own.

        Blanks become 0, and so do negative values unless `signed`.
        """
        box = np.s_[:, :] if regridding is None else regridding.box
        read = [len(range(side)[cut]) for side, cut in zip(self.stored.shape[1:], box, strict=True)]
        size = max(int(np.prod(read)), 0 if regridding is None else int(np.prod(regridding.shape)))
        step = int(np.clip(_READ_VOXELS // size, 1, _MOST_PLANES))
        for start in range(0, len(self), step):
            with reading(self.name):
                values = self.stored.voxels.values.read((slice(start, start + step), *box))
            values[~np.isfinite(values) if signed else ~(np.isfinite(values) & (values > 0))] = 0
            progress(0)
            yield values if regridding is None else regridding(values)

    def groups(self, binning: Binning) -> list[slice] | None:
        """The planes that make each channel of the cube, or None if the planes are on a spectral grid of their own."""
        own, axis = self.stored.spectral, axis_of(binning)

        def same(other: SpectralAxis) -> bool:
            return len(own) == len(other) if "channel" in (own.kind, other.kind) else own.matches(other)

        if isinstance(binning, CubeBinning) and same(binning.stored.spectral):
            return binning.groups
        return [slice(channel, channel + 1) for channel in range(len(axis))] if same(axis) else None

    def axis(self, binning: Binning) -> SpectralAxis:
        """The planes in the unit of the cube's channels, which they must cover."""
        own, axis = self.stored.spectral, axis_of(binning)
        if self.groups(binning) is not None:
            whole = isinstance(binning, CubeBinning) and len(own) == len(binning.stored.spectral)
            return binning.stored.spectral if whole and isinstance(binning, CubeBinning) else axis
        if "channel" in (own.kind, axis.kind):
            raise InputError(
                f"{self} has {len(own)} planes for {len(axis)} channels, and it or the data do not say at which "
                "energies or wavelengths. Give it the data's channels, or a spectral axis."
            )
        try:
            own = own.to(axis.unit)
        except InputError:
            raise InputError(
                f"{self} has its planes in {own.unit}, and the data have channels in {axis.unit}."
            ) from None
        lo, hi, centers = own.lo.value.min(), own.hi.value.max(), axis.centers.value
        if centers.min() < lo or centers.max() > hi:
            covered, wanted = (
                span_text(float(f"{each.lo.value.min():.5g}"), float(f"{each.hi.value.max():.5g}"), axis.unit)
                for each in (own, axis)
            )
            raise InputError(
                f"{self} covers {covered}, and the band is {wanted}. Keep the band (--band) within it, or give a file "
                "that was made for this band."
            )
        return own

    def channel_weights(self, binning: Binning, response: Response | None) -> Floats:
        """(channels, planes): the weights that average the planes into each channel.

        Planes on energies of their own are at true energies, and are folded through the response.
        """
        if len(self) == 1:
            return np.ones((len(axis_of(binning)), 1))
        if (groups := self.groups(binning)) is not None:
            return group_means(groups, len(self))
        own = self.axis(binning)
        if response is None:
            return interpolation(own.centers.value, axis_of(binning).centers.value)
        return true_energy_shares(response) @ interpolation(own.centers.to_value(u.keV), energy_centers(response))


def axis_of(binning: Binning) -> SpectralAxis:
    return binning.axis if isinstance(binning, CubeBinning) else binning.channels.axis


def group_means(groups: list[slice], planes: int) -> Floats:
    """(groups, planes): the matrix that averages each group."""
    weights = np.zeros((len(groups), planes), np.float32)
    for row, group in zip(weights, groups, strict=True):
        row[group] = 1 / (group.stop - group.start)
    return weights
