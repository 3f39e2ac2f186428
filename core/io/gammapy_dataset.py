"""gammapy's map datasets: counts with their masks, exposure, background, energy dispersion and PSF in one file."""

import json
from contextlib import suppress
from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.binning import CubeBinning
from unweave.core.data.cube import Cube, Observation
from unweave.core.data.folding import overlaps
from unweave.core.data.preparation import Preparation
from unweave.core.data.response import Response
from unweave.core.data.sky import pixel_size
from unweave.core.data.stored import StoredCube
from unweave.core.data.true_energies import energy_centers, interpolation, true_energy_shares
from unweave.core.data.voxels import Flags, StoredArray, Voxels
from unweave.core.errors import InputError
from unweave.core.instrument import profiles
from unweave.core.instrument.psf import Psf
from unweave.core.io.cube_file import read_cube
from unweave.core.io.fits_file import Hdu
from unweave.core.io.gammapy_irf import IrfMap
from unweave.core.io.template import BACKGROUND, EXPOSURE, PSF, Template
from unweave.core.notes import Note, typed, warning

UNUSED_RESPONSES = warning(
    "a gamma-ray event list is binned without its effective area, PSF, energy dispersion and background. The camera's "
    "acceptance then comes out as components, and spectra are of counts. Open a dataset that gammapy made from it.",
    "unused-responses",
)
_PARTS = ("EXPOSURE", "BACKGROUND", "EDISP", "PSF", "COUNTS_OFF", "MASK_SAFE")
_ON_OFF = ("COUNTS_OFF", "ACCEPTANCE", "ACCEPTANCE_OFF")


@dataclass(frozen=True, eq=False)
class GammapyDataset:
    """Any part but the ``counts`` may be missing. The first versions of gammapy stored the PSF as kernels."""

    name: str
    counts: StoredCube
    exposure: Template | None
    background: Template | None
    dispersion: IrfMap | None
    psf: IrfMap | Template | None

    def response(self, binning: CubeBinning, weights: Floats) -> Response | None:
        """The energy dispersion, averaged over the cube's pixels with these `weights`. It holds no area yet."""
        channels = binning.axis.to(u.keV)
        edges = channels.lo.value, channels.hi.value
        if self.dispersion is None:
            if self.exposure is None:
                return None
            true = self.exposure.stored.spectral.to(u.keV)
            lo, hi = true.lo.value, true.hi.value
            matrix = overlaps(np.log(lo), np.log(hi), *np.log(edges)).toarray()
        else:
            lo, hi, other = self.dispersion.energies.lo, self.dispersion.energies.hi, self.dispersion.other
            mean = self.dispersion.mean(weights, binning.wcs)
            if other.kind == "migra":
                ratios = np.r_[other.lo[0], other.hi]
                below = np.cumsum(np.pad(mean * np.diff(ratios), ((0, 0), (1, 0))), axis=1)
                within = [
                    np.interp(np.divide(edges, at), ratios, row)
                    for at, row in zip(np.sqrt(lo * hi), below, strict=True)
                ]
                matrix = np.diff(within, axis=1)[:, 0]
            else:
                matrix = mean @ overlaps(np.log(other.lo), np.log(other.hi), *np.log(edges)).toarray()
        if not matrix.any():
            raise InputError(f"The true energies of {self.name} do not reach the band. Choose another (--band).")
        return Response(lo, hi, matrix, False, True, "")

    def radial_psf(self, cube: Cube, weights: Floats) -> Psf:
        """The PSF of each channel, averaged over the cube's pixels with these `weights`."""
        assert isinstance(self.psf, IrfMap)
        radius, energies = self.psf.other, self.psf.energies
        if radius.kind != "radius" or cube.wcs is None:
            raise InputError(f"The PSF of {self.name} is not by radius on the sky. Give another, or --psf none.")
        squares = np.r_[0, radius.hi * 3600 / pixel_size(cube.wcs)] ** 2
        within = np.cumsum(np.pad(self.psf.mean(weights, cube.wcs) * np.diff(squares), ((0, 0), (1, 0))), axis=1)
        known = within[:, -1] > 0
        nodes = np.sqrt(energies.lo * energies.hi)[known]
        # Early versions named true energies as they did channels.
        named_apart = self.exposure is not None and "TRUE" in self.exposure.header.text("AXCOLS1").upper()
        if cube.response is None or (energies.kind == "channel" and named_apart):
            shares = interpolation(nodes, cube.spectral.centers.to_value(u.keV))
        else:
            shares = true_energy_shares(cube.response) @ interpolation(nodes, energy_centers(cube.response))
        curves = shares @ (within[known] / within[known, -1:])
        return profiles.radial(lambda radii: np.array([np.interp(radii**2, squares, row) for row in curves]), self.name)


def is_dataset(hdus: list[Hdu]) -> bool:
    names = {hdu.name for hdu in hdus}
    return {"COUNTS", "COUNTS_BANDS"} <= names and any({part, f"{part}_BANDS"} <= names for part in _PARTS)


def is_gamma_ray_list(hdus: list[Hdu]) -> bool:
    """Whether the file declares the GADF's format, or holds its effective area."""
    return any(hdu.header.text("HDUCLASS") == "GADF" or hdu.header.text("HDUCLAS2") == "EFF_AREA" for hdu in hdus)


def read_dataset(hdus: list[Hdu], preparation: Preparation) -> GammapyDataset:
    named, name = {hdu.name: hdu for hdu in reversed(hdus)}, hdus[0].file.name
    if len(named["COUNTS"].shape) != 3:
        raise InputError(
            f"The counts of {name} are not a cube on a plane of the sky. Make the dataset on a WcsGeom with one axis."
        )
    if "EDISP_MATRIX" in named:
        raise InputError(f"{name} has the energy dispersion of an early gammapy. Read and write it with a later one.")
    counts = read_cube(hdus, named["COUNTS"], preparation.changed(noise_kind="none", mask_bits="none"))
    if counts.spectral.kind != "energy":
        raise InputError(f"The channels of {name} are not energies. Check its table COUNTS_BANDS.")
    masks = [named[each] for each in ("MASK_SAFE", "MASK_FIT") if each in named and preparation.mask_bits != "none"]
    dataset = GammapyDataset(
        name,
        counts,
        Template.of(hdus, named["EXPOSURE"], replace(EXPOSURE, flag="EXPOSURE")) if "EXPOSURE" in named else None,
        _background(hdus, named),
        IrfMap.read(hdus, named["EDISP"]) if "EDISP" in named else None,
        _psf(hdus, named),
    )
    parts = {
        "exposure": dataset.exposure,
        "background": dataset.background,
        "energy dispersion": dataset.dispersion,
        "PSF": dataset.psf,
        "mask": masks or None,
    }
    notes = [
        Note(
            f"This gammapy dataset holds counts, {', '.join(key for key, part in parts.items() if part is not None)}.",
            "dataset",
        )
    ]
    if lacking := [key for key, part in list(parts.items())[:4] if part is None]:
        notes.append(Note(f"The dataset has no {' and no '.join(lacking)}.", "dataset", "caution"))
    counts = replace(
        counts,
        voxels=replace(counts.voxels, flags=tuple(_mask(hdu, counts.shape) for hdu in masks)),
        unit=counts.unit or "count",
        observation=_observation(counts.observation, named),
        notes=(*notes, *(note for note in typed(counts.notes) if note.severity == "warning")),
    )
    return replace(dataset, counts=counts)


def _mask(hdu: Hdu, shape: tuple[int, int, int]) -> Flags:
    if hdu.shape not in (shape, shape[1:], (1, *shape[1:])):
        raise InputError(f"{hdu.name} of {hdu.file.name} has not the shape of its counts. Make it again.")
    stored = hdu.image().arranged(lambda raw: np.broadcast_to(raw, shape))
    return Flags(stored.raw, stored.scale, stored.zero, stored.blank, marks_good=True)


def _psf(hdus: list[Hdu], named: dict[str, Hdu]) -> IrfMap | Template | None:
    if "PSF_KERNEL" in named:
        return Template.of(hdus, named["PSF_KERNEL"], replace(PSF, flag="PSF_KERNEL"))
    return IrfMap.read(hdus, named["PSF"]) if "PSF" in named else None


def _background(hdus: list[Hdu], named: dict[str, Hdu]) -> Template | None:
    """The model; or the counts off the source, times the ratio of the acceptances."""
    if "BACKGROUND" in named:
        return Template.of(hdus, named["BACKGROUND"], replace(BACKGROUND, flag="BACKGROUND"))
    if not set(_ON_OFF) <= set(named):
        return None
    template = Template.of(hdus, named["COUNTS_OFF"], replace(BACKGROUND, flag="COUNTS_OFF"))
    counts, on, off = (named[each].image().read() for each in _ON_OFF)
    values = np.divide(counts * on, off, out=np.zeros(counts.shape), where=off > 0)
    return replace(template, stored=replace(template.stored, voxels=Voxels(StoredArray(values))))


def _observation(observation: Observation, named: dict[str, Hdu]) -> Observation:
    """With the live time that gammapy keeps with the exposure, or else the good time, and the telescope."""
    seconds = None
    if "EXPOSURE" in named:
        with named["EXPOSURE"].in_astropy() as hdu, suppress(ValueError, TypeError, KeyError):
            seconds = float(u.Quantity(json.loads(hdu.header["META"])["livetime"]).to_value(u.s))
    if seconds is None and "GTI" in named and {"START", "STOP"} <= set(named["GTI"].columns):
        seconds = float(np.sum(named["GTI"].column("STOP") - named["GTI"].column("START")))
    if "META_TABLE" in named and "TELESCOP" in named["META_TABLE"].columns:
        with named["META_TABLE"].in_astropy() as hdu:
            names = dict.fromkeys(str(each).strip() for each in np.ravel(hdu.data["TELESCOP"]))
        observation = observation.changed(telescope=observation.telescope or "+".join(names))
    return observation.changed(exposure=seconds) if seconds and 0 < seconds < np.inf else observation
