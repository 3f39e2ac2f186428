from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from matplotlib.image import imread

from support.products import axis, made_up
from unweave.core.errors import InputError
from unweave.core.products.figure import build_figure, save_figure


@pytest.mark.parametrize(
    ("name", "layout", "start"),
    [("f.pdf", "spectra", b"%PDF"), ("f.svg", "rgb", b"<?xml"), ("f.PNG", "overview", b"\x89PNG")],
)
def test_each_format_is_written_whatever_the_names(name, layout, start, tmp_path):
    save_figure(made_up()[0], tmp_path / name, layout=layout, dpi=60)
    assert (tmp_path / name).read_bytes().startswith(start)


def test_maps_lie_on_sky_axes_in_the_order_asked_for():
    result, _ = made_up()
    figure = build_figure(result, "maps", [2, 0], False, "linear")
    for axes, index in zip(figure.axes, [2, 0], strict=True):
        np.testing.assert_array_equal(axes.images[0].get_array().filled(np.nan), result.maps[index])
        assert axes.images[0].origin == "lower"
        assert axes.wcs is result.wcs


def test_counts_are_drawn_per_unit_of_energy():
    result, _ = made_up(names=["_hidden"], spectral=axis(np.geomspace(0.5, 8, 13)))
    (axes,) = build_figure(result, "spectra", None, True, "asinh").axes
    expected = result.spectra[0] * np.nansum(result.maps[0]) / result.spectral.widths.value
    np.testing.assert_allclose(axes.lines[1].get_ydata()[::3], expected, rtol=1e-5)
    assert "_hidden" in axes.get_legend().get_texts()[1].get_text()


@pytest.mark.parametrize(("unit", "kind", "red"), [(u.keV, "energy", 1), (u.um, "wavelength", 0)])
def test_the_softest_component_is_red(unit, kind, red):
    spectra = np.eye(3)[[2, 0, 1]]
    maps = np.zeros((3, 18, 24))
    maps[red, :9] = 1
    result, _ = made_up(spectral=axis(np.arange(1.0, 5), unit, kind), spectra=spectra, denoised_maps=maps)
    picture = build_figure(result, "rgb", None, True, "linear", sky=False).axes[0].images[0].get_array()
    assert picture[0, 0].tolist() == [1, 0, 0]


def test_empty_maps_without_a_sky_still_draw(tmp_path):
    result, _ = made_up(names=list("abcde"), wcs=None, denoised_maps=np.zeros((5, 18, 24)))
    save_figure(result, tmp_path / "f.png", layout="maps", dpi=50)
    assert imread(tmp_path / "f.png").std() > 0.1


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("f.jpg", {}, "must end in"),
        ("f.png", {"components": [3]}, "from 0 to 2"),
        ("f.png", {"layout": "rgb", "components": [0, 1, 2, 0]}, "at most three"),
        ("f.png", {"stretch": "cubic"}, "Choose from"),
        ("f.png", {"dpi": 10**5}, "resolution"),
    ],
)
def test_bad_choices_leave_no_file(name, options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        save_figure(made_up()[0], tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_the_data_are_drawn_where_every_spectrum_is_zero_but_not_where_they_were_masked():
    result, _ = made_up()
    spectra, errors = result.spectra.copy(), np.ones_like(result.spectra)
    spectra[:, :2] = errors[:, 0] = 0
    result = replace(result, spectra=spectra, conditional_error=errors, observed_spectrum=-np.ones(spectra.shape[1]))
    (axes,) = build_figure(result, "spectra", None, True, "asinh").axes
    drawn = axes.lines[0].get_ydata()[::3]
    assert np.isnan(drawn[0])
    assert (drawn[1:] < 0).all()


@pytest.mark.parametrize("ends", [(0, 1), (6000, 15_500), (1000, 1001)])
def test_the_labels_of_a_colour_bar_keep_apart(ends):
    result, _ = made_up(names=["a"], denoised_maps=np.linspace(*ends, 18 * 24).reshape(1, 18, 24))
    (axes,) = build_figure(result, "maps", None, True, "linear", sky=False).axes
    ticks = axes.images[0].colorbar.get_ticks()
    assert len(ticks) >= 3
    assert np.diff(ticks).min() > 0.1 * np.ptp(ends)
