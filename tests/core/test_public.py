"""What has been released. Add to these lists; never change or remove an entry."""

import inspect

import pytest
import typer

import unweave.core
from unweave.app.cli.main import build_app

PREPARATION = "band channel_width spacing pixel region extension arf rmf exposure_map background axes spectral_axis "
PREPARATION += "energy_scale common_beam medium beam unit noise_kind mask_bits exposure psf background_model"
SETTINGS = "method noise initial prior scales nonnegative_maps nonnegative_spectra give_way seed points systemic"
FIGURE = "width sky limits colour_map crop smoothing min_snr contours levels beam points regions systemic"

# The arguments that may be given by position, then those given by name.
FUNCTIONS = {
    "compare": ("first second", ""),
    "expected": ("cube result", ""),
    "export": ("result folder", "products region cube overwrite progress cubes subtract regular"),
    "family_model": ("family cube", "ranges options name progress"),
    "fluxes": ("result band", ""),
    "load": ("files", f"{PREPARATION} wcs variance"),
    "load_model": ("path", ""),
    "load_result": ("path", ""),
    "measure": ("result regions", "radial azimuthal band components"),
    "moments": ("cube result of", "subtract band line clip progress"),
    "pv_cut": ("cube result slit of", "width subtract band line progress"),
    "rerun": ("run", "cube"),
    "save_figure": ("result path", f"layout components denoised stretch dpi overwrite {FIGURE}"),
    "save_model": ("model path", "overwrite"),
    "save_result": ("result path", "overwrite"),
    "save_table": ("table path", "overwrite"),
    "separate": ("cube n", f"models start assign vary tie support smooth background errors refine {SETTINGS}"),
    "train_model": ("spectra dim", "seed name parameters anchors method epochs progress"),
    "verdict": ("cube result", ""),
}
CLASSES = {
    "Cube": "data valid variance spectral wcs unit notes footprint on_disk blocks",
    "InputError": "",
    "Result": "spectra maps denoised_maps background unconstrained_spectra conditional_error components notes "
    "converged iterations spectral wcs unit parameter_maps spectra_error summed_spectra_error maps_error "
    "background_error significance points point_sources outliers sky_maps sky_maps_error figure table with_systemic "
    "line_maps",
    "SpectrumModel": "name dim channels error project decode parameters_at",
}
WRITING = "o output overwrite"
COMMANDS = {
    "open": "",
    "demo": f"{WRITING} screenshot all_notes",
    "compare": "",
    "info": f"{PREPARATION} no_common_beam json",
    "separate": f"{WRITING} q quiet {PREPARATION} {SETTINGS} n model range start assign vary name errors "
    "tie support smooth "
    "no_common_beam signed_maps signed_spectra no_give_way quick no_quick scheduler workers all_notes",
    "rerun": f"{WRITING} q quiet scheduler workers all_notes",
    "batch": f"{WRITING} q quiet scheduler workers",
    "figure": f"{WRITING} layout components denoised raw stretch dpi {FIGURE} detected no_points cmap",
    "export": f"{WRITING} q quiet only region arf rmf cubes subtract regular",
    "measure": f"{WRITING} q quiet region regions radial azimuthal band components systemic",
    "moments": f"{WRITING} q quiet of subtract band line systemic clip",
    "pv": f"{WRITING} q quiet of width subtract band line systemic",
    "fluxes": f"{WRITING} band",
    "train": f"{WRITING} q quiet {PREPARATION} no_common_beam dim columns family like range name method epochs seed",
    "models": "add remove",
}


def test_no_name_is_public_by_accident():
    assert set(unweave.core.__all__) == {*FUNCTIONS, *CLASSES}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_keeps_its_arguments(name):
    placed, named = (text.split() for text in FUNCTIONS[name])
    parameters = inspect.signature(getattr(unweave.core, name)).parameters.values()
    assert [p.name for p in parameters if p.kind is not p.KEYWORD_ONLY] == placed
    assert {p.name for p in parameters if p.kind is p.KEYWORD_ONLY} == set(named)


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_keeps_its_attributes(name):
    kind = getattr(unweave.core, name)
    assert set(CLASSES[name].split()) <= {*dir(kind), *inspect.get_annotations(kind)}


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_keeps_its_flags(name):
    command = typer.main.get_command(build_app()).commands[name]
    flags = {flag for p in command.params for flag in (*p.opts, *p.secondary_opts)}
    assert {"-" * min(len(word), 2) + word.replace("_", "-") for word in COMMANDS[name].split()} <= flags
