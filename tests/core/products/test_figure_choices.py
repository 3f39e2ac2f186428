"""What can be chosen of a figure, and what it marks."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from matplotlib.image import imread
from matplotlib.text import Text

from support.products import made_up, sky, with_points
from support.radio import line_result
from unweave.core import InputError, save_figure
from unweave.core.products.quoted import quoted_parameters


def words(figure):
    return " ".join(text.get_text() for text in figure.findobj(Text))


@pytest.mark.parametrize(("width", "millimetres"), [("single", 88), ("double", 180), ("12 cm", 120)])
def test_a_figure_has_the_width_of_its_column_and_nothing_hangs_over(width, millimetres, tmp_path):
    save_figure(line_result(), tmp_path / "f.png", width=width, dpi=127)
    picture = imread(tmp_path / "f.png")[..., :3]
    assert picture.shape[1] == pytest.approx(5 * millimetres, abs=1)
    assert all((edge == 1).all() for edge in (picture[0], picture[-1], picture[:, 0], picture[:, -1]))
    assert (picture[:, :40] < 1).any() and (picture[:, -25:] < 1).any()


def test_limits_colours_and_crop_go_to_their_panels():
    limits = {0: "0:0.05", "velocity": (2700, 2900), "0.WIDTH": (None, 40), "x": (2600, 3000)}
    figure = line_result().figure(limits=limits, colour_map={"": "GRAY_R", "width": "plasma"}, crop="3:12, 4:99")
    flux, velocity, width, spectra = figure.axes
    assert [axes.images[0].get_clim() for axes in (flux, velocity)] == [(0, 0.05), (2700, 2900)]
    assert width.images[0].get_clim()[1] == 40
    assert [axes.images[0].cmap.name for axes in (flux, velocity, width)] == ["gray_r", "coolwarm", "plasma"]
    assert (flux.get_xlim(), width.get_ylim(), spectra.get_xlim()) == ((2.5, 12.5), (3.5, 17.5), (2600, 3000))
    assert "Jy beam$^{-1}$ km s$^{-1}$" in words(figure) and "Hz" not in words(figure)


def test_a_region_crops_to_its_box():
    (axes,) = line_result().figure("maps", crop="image\nbox(11,9,5,3,0)").axes
    assert (axes.get_xlim(), axes.get_ylim()) == ((7.5, 12.5), (6.5, 9.5))


@pytest.mark.parametrize("turn", [0, 50])
def test_the_beam_has_its_size_and_angle_on_the_sky(turn):
    result = line_result(wcs=sky(turn=turn))
    (axes,) = result.figure("maps", beam="40,16,30").axes
    outline = axes.patches[0].get_xy()[:72]
    rim, middle = result.wcs.pixel_to_world(*outline.T), result.wcs.pixel_to_world(*outline.mean(axis=0))
    radii = middle.separation(rim).arcsec
    assert [radii.max(), radii.min()] == pytest.approx([20, 8], rel=1e-3)
    assert middle.position_angle(rim[radii.argmax()]).deg % 180 == pytest.approx(30, abs=0.1)
    assert not result.figure("maps").axes[0].patches


def test_contours_from_another_grid_and_frame_lie_where_the_source_is(tmp_path):
    result = line_result()
    source = result.wcs.pixel_to_world(15, 6)
    other = sky("galactic", turn=-35, centre=(source.galactic.l.deg, source.galactic.b.deg))
    other.wcs.cd, other.wcs.crpix = other.wcs.cd / 40, [700, 650]
    y, x = np.mgrid[:1300, :1400]
    image = np.exp(-0.5 * ((x - 699) ** 2 + (y - 649) ** 2) / 120**2).astype(np.float32)
    fits.writeto(tmp_path / "radio.fits", image[None, None], other.to_header())
    figure = result.figure("maps", contours=tmp_path / "radio.fits", levels=[np.exp(-0.5)])
    ring = figure.axes[0].collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(np.hypot(*(ring - (15, 6)).T), 3, atol=0.02)
    assert "radio.fits at 0.6065" in figure.caption
    with pytest.raises(InputError, match="does not cover"):
        replace(result, wcs=sky(centre=(10, 10))).figure("maps", contours=tmp_path / "radio.fits")


@pytest.mark.parametrize(("width", "sign", "limit"), [(4e5, ">", 3.84e5), (2e4, "<", 2.08e4)])
def test_a_parameter_at_its_bound_is_a_limit(width, sign, limit):
    result = line_result(width=width)
    limit = (limit * u.Hz / result.spectral.rest_frequency * 299_792.458).value
    figure = result.figure()
    assert f"${sign}$ {limit:.3g} km s$^{{-1}}$ (at bound)" in words(figure)
    assert [len(axes.collections) for axes in figure.axes[:3]] == [0, 0, 1]
    assert "hatched" in figure.caption
    (row,) = result.table()
    assert row["width_flag"] == {">": "lower limit", "<": "upper limit"}[sign]
    assert row["width_limit"] == pytest.approx(limit) and row["width_error"] is np.ma.masked


def test_the_highest_frequency_is_the_lowest_velocity():
    result = line_result()
    centre, width = result.components[0].parameters
    fit = result.components[0].changed(parameters=(centre.changed(value=1.4081e9, at_edge=True), width))
    assert quoted_parameters(replace(result, components=(fit,)), 0)[0].relation == "<"


def test_a_mean_is_a_limit_when_much_of_its_map_is_held():
    result = line_result()
    assert quoted_parameters(result, 0)[1].relation == "="
    result.parameter_maps[1].values[:5] = 4e5
    assert quoted_parameters(result, 0)[1].relation == ">"


def test_a_model_that_does_not_fit_gives_no_measurements():
    good, poor, wrong = (words(line_result(distance=far).figure("spectra")) for far in (0.01, 0.1, 0.5))
    assert "±" in good and "fit" not in good
    assert "fits poorly" in poor and r"\approx" in poor and "±" not in poor
    assert "does not fit" in wrong and r"\sigma" not in wrong
    assert "model does not fit" in words(line_result(distance=0.5).figure("maps"))


def test_the_sky_comes_first_when_the_area_is_known():
    result = with_points(made_up()[0])
    first, detected = (
        result.figure("maps", components=[1]),
        result.figure("maps", components=[1], sky=False, points=False),
    )
    np.testing.assert_array_equal(first.axes[0].images[0].get_array().filled(np.nan), result.sky_maps[1])
    np.testing.assert_array_equal(detected.axes[0].images[0].get_array().filled(np.nan), result.denoised_maps[1])
    assert "photons s" in words(first) and "counts pixel" in words(detected)
    assert first.axes[0].lines and not detected.axes[0].lines


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"limits": (3, 1)}, "lower must come first"),
        ({"limits": "0,5:2"}, "cannot be read"),
        ({"limits": 5}, "cannot be read"),
        ({"limits": (1e9, None)}, "nothing to show"),
        ({"limits": {"kt": (1, 2)}}, "no panel 'kt'"),
        ({"colour_map": "virdis"}, "viridis"),
        ({"crop": "30:40,0:5"}, "x runs from 0 to 23"),
        ({"crop": (0.5, 3, 0, 3)}, "whole pixels"),
        ({"crop": "absent.reg"}, "no region file"),
        ({"width": 3.5}, "millimetres"),
        ({"contours": 4}, "from 0 to 0"),
        ({"contours": __file__}, "cannot be read as a FITS"),
        ({"contours": 0, "levels": "1e9"}, "No contour would show"),
        ({"contours": 0, "levels": "a,b"}, "cannot be read"),
        ({"levels": [1]}, "Levels need contours"),
        ({"beam": "wide"}, "beam"),
        ({"smoothing": -1}, "smoothing"),
        ({"sky": True, "denoised": False}, "always denoised"),
    ],
)
def test_a_bad_choice_is_refused(choice, message):
    with pytest.raises(InputError, match=message):
        line_result().figure("maps", **choice)


def test_regions_are_outlined_on_every_map_and_named_on_the_first():
    regions = "image\ncircle(11,9,4) # text={$knot}\nbox(20,5,4,2,0)\n-circle(12,9,1)\ncircle(500,500,2) # text={far}"
    figure = line_result().figure(regions=regions)
    for axes in figure.axes[:3]:
        drawn = {lines.get_gid(): lines.get_segments() for lines in axes.collections}
        np.testing.assert_allclose(np.hypot(*(drawn["regions"][0] - (10, 8)).T), 4)
        assert len(drawn["excluded"]) == 1 and axes.get_xlim() == (-0.5, 23.5)
    assert [text.get_text() for text in figure.axes[0].texts][1:] == [r"\$knot", "2"]
    assert len(figure.axes[1].texts) == 1 and "dashed" in figure.caption
    with pytest.raises(InputError, match="No region's outline"):
        line_result().figure(regions="image; circle(500,500,2)")
