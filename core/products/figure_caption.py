"""What a figure's marks mean, for its caption."""

from collections.abc import Iterator, Sequence

from unweave.core.analysis.field_units import parameter_conversion, systemic_of, velocities
from unweave.core.analysis.flux_table import band_text
from unweave.core.data.typeset import model_title
from unweave.core.products.flux_exports import sky_sentence
from unweave.core.products.quoted import energy_flux, held_pixels, misfit, quantity, quoted_map, quoted_parameters
from unweave.core.separation.parameter_map import ParameterMap
from unweave.core.separation.result import Result


def map_sentences(result: Result, shown: Sequence[int], kind: str, smoothing: float) -> Iterator[str]:
    """What was done to the maps of a `kind` that `shown_maps` takes."""
    if kind == "sky":
        yield sky_sentence(result, shown)
    done = ["denoised"] * (kind in ("denoised", "sky"))
    done += [f"smoothed by a Gaussian of σ = {smoothing:g} pixels"] * bool(smoothing and kind != "significance")
    if done:
        yield f"The flux maps are {' and '.join(done)}."


def beam_sentence(beam: tuple[float, float, float]) -> str:
    return (
        f"The ellipse is the beam, {3600 * beam[0]:.3g}″ × {3600 * beam[1]:.3g}″ at a position angle of {beam[2]:.3g}°."
    )


def velocity_sentences(result: Result, maps: Sequence[ParameterMap], quoted: Sequence[int]) -> Iterator[str]:
    """The zero point of the velocities in these `maps`, and in the spectra of the `quoted` components."""
    shifts = [parameter_conversion(result, one.component, one.name).is_velocity for one in maps]
    shifts += [one.label == "relative velocity" for index in quoted for one in quoted_parameters(result, index)]
    doppler, systemic = velocities(result), systemic_of(result)
    if any(shifts) or (quoted and doppler):
        stated = result.spectral.kind == "frequency" or result.observation.velocity_type
        terms = [f"in the {doppler.convention} convention"] if doppler and stated else []
        terms += [f"in the {frame} frame"] if (frame := result.observation.spectral_frame) else []
        if systemic is not None:
            terms.append(f"in the rest frame of {systemic}" if systemic.is_redshift else f"relative to {systemic}")
        if terms:
            yield f"Velocities are {', '.join(terms)}."
    for one in maps:
        if quoted_map(result, one).label == "velocity from the mean":
            name = result.components[one.component].name
            yield f"The velocities of {name} are relative to its mean {one.name}, {quantity(one.mean, one.unit, 6)}."


def caveat_sentences(
    result: Result, shown: Sequence[int], maps: Sequence[ParameterMap], quoted: Sequence[int]
) -> Iterator[str]:
    readings = [one for at in quoted if misfit(result, at) != "does not fit" for one in quoted_parameters(result, at)]
    if any(energy_flux(result, index) for index in quoted):
        yield f"F is the absorbed flux in {band_text(result)}."
    if any(one.mapped for one in readings):
        yield "Angle brackets mark means weighted by flux."
    if any(one.relation == "=" and one.error is not None for one in readings):
        yield "Errors are 1σ."
    if any(one.at_bound for one in readings):
        yield "A parameter marked “at bound” reached the end of its allowed range, and is not measured."
    if any(one.limit is not None and one.error is not None for one in readings):
        yield "Limits allow for twice the error."
    if any(held_pixels(result, one).any() for one in maps):
        yield "In hatched areas a parameter is held at the end of its allowed range, and is a limit."
    for index in shown:
        if (model := result.components[index].model) and (fault := misfit(result, index)):
            meaning = "approximate" if fault == "fits poorly" else "not measurements"
            name = result.components[index].name
            yield f"For {name} the {model_title(model.name)} model {fault}, so its parameters are {meaning}."
