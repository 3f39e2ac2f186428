"""A folder of files for other programs: DS9, XSPEC, Sherpa, TOPCAT, spreadsheets."""

import os
import re
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cache, partial
from itertools import groupby
from pathlib import Path

from unweave.core.analysis.as_separated import as_separated
from unweave.core.analysis.parts import Part, Term, Terms, terms
from unweave.core.atomic import replacing_together
from unweave.core.data.cube import Cube
from unweave.core.data.paths import expanded
from unweave.core.data.region_syntax import is_region_text
from unweave.core.data.response import Response
from unweave.core.errors import InputError
from unweave.core.products import images, ogip, spectra
from unweave.core.products.cube_files import write_cube
from unweave.core.products.flux_exports import flux_writers, sky_writers
from unweave.core.products.joint_exports import OF_THE_SKY, own_result, region_on, subfolder
from unweave.core.products.km_s_files import km_s_writers
from unweave.core.products.line_files import line_writers
from unweave.core.products.locate import refuse_inputs, source_files
from unweave.core.products.parameter_files import parameter_writers
from unweave.core.products.point_exports import POINT_FILES, point_writers
from unweave.core.products.reloading import reload_cube, require_same_cube
from unweave.core.products.spectral_grid import SpectralGrid
from unweave.core.products.summed import Spectra, field_spectra, region_spectra
from unweave.core.products.text import ascii_text, file_stem
from unweave.core.progress import Progress
from unweave.core.separation.joint.observations import MOST_OBSERVATIONS
from unweave.core.separation.physical.sky import has_sky_maps
from unweave.core.separation.physical.telescope import why_no_fluxes
from unweave.core.separation.result import Result

PRODUCTS = {
    "maps": "One FITS image a component, and any parameter and line maps",
    "denoised": "The denoised maps",
    "sky": "Sky maps: without the exposure and the PSF, in photons if the area is known",
    "fluxes": "Photon and energy fluxes, and XSPEC's norms",
    "fitted": "The fitted cube",
    "residual": "The residual cube",
    "spectra": "Spectra as ECSV and CSV",
    "pha": "Spectra and response for XSPEC and Sherpa",
    "points": "Point sources: a table, regions and spectra",
    "summary": "A table of fluxes and parameters",
}
_OF_A_REGION = ("spectra", "pha")
_OF_A_COMPONENT = re.compile(
    r"(?:kms_)?"
    r"(map|corrected|error|significance|denoised|sky|sky_error|parameter|line|spectrum|constrained|cube)"
    r"_(?P<rest>\d\d?(_.*)?\.(fits|pha))"
)

Writers = dict[str, Callable[[Path], None]]
Region = str | os.PathLike[str] | None


@dataclass(frozen=True)
class Cubes:
    """Which ``components`` to write as cubes, and which to ``subtract`` from the data. See `export` for ``regular``."""

    components: Terms = None
    subtract: Terms = None
    regular: bool = False

    def parts(self, result: Result) -> list[Part]:
        every = isinstance(self.components, str) and self.components.strip() == "all"
        own = range(len(result.components)) if every else terms(result, self.components)
        less = terms(result, self.subtract)
        return [*(Part(term) for term in own), *[Part("data", less)] * bool(less)]


_NO_CUBES = Cubes()


def export(
    result: Result,
    folder: str | os.PathLike[str],
    *,
    products: Iterable[str] | None = None,
    region: Region = None,
    cube: Cube | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    cubes: Terms = None,
    subtract: Terms = None,
    regular: bool = False,
) -> list[Path]:
    """Write a result's maps, cubes, spectra and tables for other programs. Either every file is written, or none.

    Parameters
    ----------
    result
        After a joint fit, each further observation gets a subfolder: ``observation_2`` and so on.
    folder
        It is made if it does not exist.
    products
        Some of "maps", "denoised", "sky", "fluxes", "fitted", "residual", "spectra", "pha", "points" and "summary".
        The default is all that apply to the result.
    region
        A region file or its text. The default products are then the spectra of that region.
    cube
        The data, which the residual, `subtract` and a region's spectra need. By default the input is read again.
    overwrite
        Whether existing files may be replaced.
    progress
        A function that is called with the fraction done. It can cancel the export by raising an exception.
    cubes
        The components to write as cubes of their own, by index or name, or "all". "points" and "background" are
        accepted too. With this or `subtract`, no other product is written by default.
    subtract
        The same kind of list. One more cube is written, of the data minus these.
    regular
        Resample uneven channels and write energies in joules, so that spectral-cube reads the cubes.

    Returns
    -------
    list of pathlib.Path
        The files that were written.
    """
    folder, report = expanded(folder), progress or (lambda _: None)
    if cube is not None:
        cube = as_separated(cube, result)
        require_same_cube(result, cube, lambda fraction: report(0.1 * fraction))
    named = _all_writers(result, products, region, cube, Cubes(cubes, subtract, regular), report)
    writers = {folder / name: write for name, write in named.items()}
    refuse_inputs(writers, result.recipe)
    if cube is not None and cube.source is not None:  # It may bring a response, or come from files that have moved.
        refuse_inputs(writers, source_files(cube.source))
    with ExitStack() as undo:
        with ExitStack() as staged:
            scratches: list[Path] = []
            for inner, paths in groupby(writers, lambda path: path.parent):
                _make_folder(inner, undo)
                scratches += staged.enter_context(replacing_together(list(paths), overwrite=overwrite))
            for write, scratch in zip(writers.values(), scratches, strict=True):
                write(scratch)
        undo.pop_all()
    return list(writers)


def planned_files(
    result: Result,
    folder: str | os.PathLike[str],
    *,
    products: Iterable[str] | None = None,
    region: Region = None,
    cube: Cube | None = None,
    cubes: Cubes = _NO_CUBES,
) -> list[Path]:
    """The files that `export` would write. Nothing is computed."""
    return [expanded(folder) / name for name in _all_writers(result, products, region, cube, cubes)]


def leftover_caveats(result: Result, folder: Path) -> list[str]:
    """A warning if `folder` holds exported files of components that this result does not have."""
    own = tuple(stem.casefold() + mark for stem in _stems(result) for mark in "._")
    found = (_OF_A_COMPONENT.fullmatch(path.name) for path in sorted(expanded(folder).glob("*_*")))
    others = [name[0] for name in found if name and not name["rest"].casefold().startswith(own)]
    if result.point_sources is None:
        others += [name for name in POINT_FILES if (expanded(folder) / name).exists()]
    unused = range(len(result.joint) + 1, MOST_OBSERVATIONS)
    others += [subfolder(place) for place in unused if (expanded(folder) / subfolder(place)).exists()]
    if not others:
        return []
    return [
        f"Warning: {folder} also holds an earlier export's files, of components that this result does not have: "
        f"{', '.join(others[:3])}{', …' * (len(others) > 3)}. Remove them, or export each run to a folder of its own."
    ]


def cube_caveats(result: Result, written: Iterable[Path], *, regular: bool) -> list[str]:
    """A warning if cubes were written that spectral-cube cannot read. X-ray programs read those in energy."""
    cubes = any(path.name.startswith(("cube_", "data_less_")) or path.name.endswith("_cube.fits") for path in written)
    if regular or not cubes or result.spectral.kind == "energy" or SpectralGrid.of(result.spectral).spacing != "table":
        return []
    return [
        "Warning: the channels are uneven, so the cubes list them in a table, which spectral-cube cannot read. "
        "For that, resample them to even channels (--regular)."
    ]


def unavailable(result: Result, cube: Cube | None = None) -> dict[str, str]:
    """The products that cannot be made from this result, each with the reason."""
    reasons = {}
    if cube is None and result.recipe.source is None:
        reasons["residual"] = "The residual needs the data, and this run was made from an array. Pass it as cube=."
    if reason := ogip.why_no_pha(result, response_of(result, cube)):
        reasons["pha"] = reason
    if not has_sky_maps(result):
        reasons["sky"] = "Without an effective area, an exposure map or a PSF, the sky maps are the denoised maps."
    if reason := why_no_fluxes(result):
        reasons["fluxes"] = reason
    if result.point_sources is None:
        reasons["points"] = "This result has no point sources."
    return reasons


def response_of(result: Result, cube: Cube | None) -> Response | None:
    return result.response or (cube.response if cube else None)


def chosen_products(
    result: Result, products: Iterable[str] | None, region: Region, cube: Cube | None, cubes: Cubes = _NO_CUBES
) -> list[str]:
    missing, parts = unavailable(result, cube), cubes.parts(result)
    if products is None and parts and region is None:
        return []
    if products is None:
        return [name for name in (PRODUCTS if region is None else _OF_A_REGION) if name not in missing]
    names = [products] if isinstance(products, str) else list(products)
    for name in names:
        if name not in PRODUCTS:
            raise InputError(f"There is no product {name!r}. Choose from {', '.join(PRODUCTS)}.")
        if name in missing:
            raise InputError(missing[name])
    if not names and not parts:
        raise InputError(f"Nothing was chosen for export. Choose from {', '.join(PRODUCTS)}.")
    if region is not None and not set(names) & set(_OF_A_REGION):
        raise InputError("A region applies only to spectra. Export spectra or pha, or leave the region out.")
    return names


def _all_writers(
    result: Result,
    products: Iterable[str] | None,
    region: Region,
    cube: Cube | None,
    cubes: Cubes,
    progress: Progress = lambda _: None,
) -> Writers:
    """Each file's path within the folder, with the function that writes it."""
    chosen, count = chosen_products(result, products, region, cube, cubes), 1 + len(result.joint)
    text, parts = None if region is None else os.fspath(region), cubes.parts(result)
    names = ("", "") if text is None else _region_names(text)

    def report(place: int, done: float) -> None:
        progress((place + done) / count)

    writers = _writers(result, chosen, text, names, cube, parts, cubes.regular, partial(report, 0))
    for place in range(1, count):
        own = own_result(result, place)
        data = as_separated(cube.joint[place - 1], own) if cube and len(cube.joint) == count - 1 else None
        there = None if text is None else region_on(own, result, text)
        left_out = {*OF_THE_SKY, *unavailable(own, data), *(_OF_A_REGION if text and not there else ())}
        kept = [name for name in chosen if name not in left_out]
        more = _writers(own, kept, there, names, data, parts, cubes.regular, partial(report, place))
        writers |= {f"{subfolder(place)}/{name}": write for name, write in more.items()}
    return writers


def _writers(
    result: Result,
    chosen: list[str],
    text: str | None,
    names: tuple[str, str],
    cube: Cube | None,
    wanted: list[Part],
    regular: bool,
    progress: Progress,
) -> Writers:
    """The files of one observation, each with the function that writes it.

    `text` is the region and `names` its `_region_names`. `wanted` are cubes beside the `chosen` products.
    """
    label, tag = names

    @cache
    def data() -> Cube:
        return cube or reload_cube(result, None, lambda _: progress(0.1))

    @cache
    def summed() -> Spectra:
        if text is None:
            return field_spectra(result)
        start = 1 if parts else 0.5
        return region_spectra(result, data(), text, label, lambda done: progress(start + (1 - start) * done))

    def write_part(place: int, path: Path) -> None:
        def report(done: float) -> None:
            progress(0.1 + 0.9 * (place + done) / len(parts))

        write_cube(result, data() if parts[place].needs_data else None, parts[place], regular, report, path)

    stems = _stems(result)
    parts = [*[Part("fit")] * ("fitted" in chosen), *[Part("residual")] * ("residual" in chosen), *wanted]
    writers: Writers = {}
    for index, stem in enumerate(stems):
        if "maps" in chosen:
            writers[f"map_{stem}.fits"] = partial(images.write_map, result, index)
        if "maps" in chosen and result.exposure is not None:
            writers[f"corrected_{stem}.fits"] = partial(images.write_corrected_map, result, index)
        if "maps" in chosen and result.maps_error is not None:
            writers[f"error_{stem}.fits"] = partial(images.write_error_map, result, index)
            writers[f"significance_{stem}.fits"] = partial(images.write_significance_map, result, index)
        if "denoised" in chosen:
            writers[f"denoised_{stem}.fits"] = partial(images.write_denoised_map, result, index)
    if "maps" in chosen:
        writers |= parameter_writers(result, stems) | line_writers(result, stems)
    writers |= km_s_writers(result, stems, chosen)
    writers |= {_cube_name(part, stems): partial(write_part, place) for place, part in enumerate(parts)}
    if "sky" in chosen:
        writers |= sky_writers(result, stems)
    if "fluxes" in chosen:
        writers |= flux_writers(result)
    if "spectra" in chosen:
        writers[f"spectra{tag}.ecsv"] = lambda path: spectra.write_ecsv(result, summed(), path)
        writers[f"spectra{tag}.csv"] = lambda path: spectra.write_csv(result, summed(), path)
        writers[f"spectra{tag}.txt"] = lambda path: spectra.write_explanation(result, summed(), path)
    if "pha" in chosen and (response := response_of(result, cube)):
        writers |= ogip.pha_writers(result, response, summed, stems, tag)
    if "points" in chosen:
        writers |= point_writers(result)
    if "summary" in chosen:
        writers["components.csv"] = partial(spectra.write_summary, result)
    return writers


def _stems(result: Result) -> list[str]:
    """Each component's part of a file name. The index comes first, so that no two are the same."""
    return [f"{index}_{file_stem(c.name)}".rstrip("_") for index, c in enumerate(result.components)]


def _cube_name(part: Part, stems: list[str]) -> str:
    if part.less:
        return f"data_less_{'_'.join(map(str, part.less))}.fits"
    own: dict[Term, str] = {"fit": "fitted_cube.fits", "residual": "residual_cube.fits"}
    return own.get(part.of) or f"cube_{stems[part.of] if isinstance(part.of, int) else part.of}.fits"


def _region_names(region: str) -> tuple[str, str]:
    """What a region is called in comments, and the ending that it gives to file names."""
    if is_region_text(region):
        return "; ".join(line for line in region.splitlines() if line and not line.startswith("#")), "_region"
    # A PHA file names its response in its header, so this much of the name must be ASCII.
    return Path(region).name, "_" + (file_stem(ascii_text(Path(region).stem))[:40] or "region")


def _make_folder(folder: Path, undo: ExitStack) -> None:
    def remove(made: Path) -> None:
        with suppress(OSError):
            made.rmdir()

    try:
        for part in (*reversed(folder.parents), folder):
            if not part.is_dir():
                part.mkdir()
                undo.callback(remove, part)
    except FileExistsError:
        raise InputError(f"{part} is a file. Give a folder to export into.") from None
    except OSError as error:
        raise InputError(f"The folder {folder} could not be made: {error.strerror}. Choose another.") from None
