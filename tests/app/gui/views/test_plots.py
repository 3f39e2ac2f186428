import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from PyQt6.QtCore import Qt
from PyQt6.QtGui import QColor

from support.views import colour_at, drag, heard, make_axis, on_plot, show
from unweave.app.gui.views.plot import Axis
from unweave.app.gui.views.quality.convergence import ConvergencePlot
from unweave.app.gui.views.quality.residual_view import ResidualView
from unweave.app.gui.views.quality.scree_plot import ScreePlot
from unweave.app.gui.views.spectra.spectrum_plot import Curve, SpectrumPlot
from unweave.app.gui.views.theme import DARK, LIGHT, apply_theme


def test_convergence_is_in_degrees_and_can_be_scrubbed(qtbot):
    plot = show(qtbot, ConvergencePlot())
    picks = heard(plot.picked)
    changes = {0: None, 1: np.pi, 2: np.pi / 180, 5: 0.0}
    plot.set_snapshots(
        SimpleNamespace(iteration=at, change=change, stage="blind", cost=None) for at, change in changes.items()
    )
    assert len(plot.choices) == 3
    np.testing.assert_allclose(10 ** plot.blind.getData()[1][:2], [180, 1])
    plot.grab()
    drag(plot.viewport(), on_plot(plot, 4.2), on_plot(plot, 4.2))
    qtbot.keyClick(plot, Qt.Key.Key_Left)
    assert picks == [(5,), (2,)]
    plot.set_snapshots([])
    assert not len(plot.choices)
    assert plot.blind.scene() is not None


def test_the_fit_is_shown_by_its_cost_unless_the_marker_is_in_the_start(qtbot):
    plot = show(qtbot, ConvergencePlot())
    costs = {1: None, 2: None, 3: 1e6 + 500, 4: 1e6 + 20, 5: 1e6}
    plot.set_snapshots(SimpleNamespace(iteration=at, change=0.1, stage="fit", cost=cost) for at, cost in costs.items())
    np.testing.assert_allclose(plot.cost.getData(), [[3, 4, 5], [500, 20, 0]])
    low, high = plot.box.viewRange()[1]
    assert low < 0 and high > 500 and plot.cost.isVisible()
    plot.set_marker(2)
    assert (plot.choices.tolist(), plot.y_axis.title, plot.cost.isVisible()) == ([1, 2], "Change (°)", False)
    plot.set_marker(4)
    assert (plot.choices.tolist(), plot.y_axis.title, plot.cost.isVisible()) == ([3, 4, 5], "Δ cost", True)


def test_the_scree_plot_counts_from_one(qtbot):
    plot = show(qtbot, ScreePlot())
    picks = heard(plot.picked)
    plot.set_scree(np.array([100, 10, 1, 0, -1e-12]), 2.0, 2)
    np.testing.assert_allclose(plot.dots.getData(), [[1, 2, 3], [2, 1, 0]])
    np.testing.assert_allclose(plot.floor.getData()[1], np.log10(2))
    plot.grab()
    drag(plot.viewport(), on_plot(plot, 3.1), on_plot(plot, 3.1))
    assert picks == [(3,)]
    plot.set_scree(None)
    assert not len(plot.choices)


def test_residuals_are_red_above_zero_and_blue_below(qtbot):
    view, image = show(qtbot, ResidualView(), (900, 500)), np.zeros((10, 10))
    image[2, 3], image[7, 3] = 4, -4
    view.set_residuals(image, np.array([3, -3, np.nan]), make_axis([1, 2, 3]))
    above, below, zero = (QColor(colour_at(view.map_view.canvas, 3, y)) for y in (2, 7, 5))
    assert above.red() > 2 * above.blue()
    assert below.blue() > 2 * below.red()
    assert zero.saturation() < 15
    assert view.spectrum_title.text().endswith("rms 3 σ")


@pytest.mark.parametrize(("low", "high"), [(0.5, 8), (6800, 7400), (1e-19, 1e-14), (1.42e9, 1.4201e9), (0.3, 4e3)])
def test_logarithmic_labels_name_their_own_places(qtbot, low, high):
    axis = Axis("bottom")
    axis.set_log(True)
    places = axis.tickValues(np.log10(low), np.log10(high), 400)[0][1]
    assert 2 <= len(places) <= 9
    for place, text in zip(places, axis.tickStrings(places, 1, 1), strict=True):
        raised = text[2:].translate(str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789"))
        assert (np.log10(float(text)) if text.isascii() else int(raised)) == pytest.approx(place, abs=1e-9)


def test_titles_stay_text_and_channels_are_numbered_without_an_axis(qtbot):
    plot = show(qtbot, SpectrumPlot())
    plot.set_value_label("<b>x</b>")
    plot.set_curves([Curve(np.arange(5.0))])
    assert plot.y_axis.label.toPlainText().strip() == "<b>x</b>"
    assert plot.box.viewRange()[0] == [-0.5, 4.5]


def test_the_theme_changes_live(qtbot):
    plot = show(qtbot, SpectrumPlot())
    plot.set_curves([Curve(np.arange(5.0))])
    for theme in (DARK, LIGHT):
        apply_theme(theme.name)
        assert plot.grab().toImage().pixelColor(3, 3).name() == theme.base
        assert plot.lines[0].opts["pen"].color().name() == theme.text


@pytest.mark.parametrize("theme", [LIGHT, DARK])
def test_text_has_the_contrast_that_wcag_asks_for(theme):
    def luminance(colour):
        rgb = np.array(QColor(colour).getRgbF()[:3])
        return np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92) @ [0.2126, 0.7152, 0.0722] + 0.05

    for ink in (theme.text, theme.muted, theme.accent, theme.warning):
        for paper in (theme.base, theme.window):
            darker, lighter = sorted(map(luminance, (ink, paper)))
            assert lighter / darker >= 4.5


def test_empty_views_import_nothing_heavy():
    script = """
import sys
from PyQt6.QtWidgets import QApplication
from unweave.app.gui.views.images import composite
from unweave.app.gui.views.quality import convergence
from unweave.app.gui.views.images import cube_viewer
from unweave.app.gui.views.components import gallery
from unweave.app.gui.views.quality import residual_view
from unweave.app.gui.views.quality import scree_plot
from unweave.app.gui.views.spectra import spectrum_panel
app = QApplication([])
for view in (composite.CompositeView, convergence.ConvergencePlot, cube_viewer.CubeViewer, gallery.ComponentGallery,
             residual_view.ResidualView, scree_plot.ScreePlot, spectrum_panel.SpectrumPanel):
    widget = view()
    widget.grab()
print(sorted({"astropy", "scipy", "regions", "matplotlib", "torch"} & set(sys.modules)))
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "[]\n"


def test_a_short_axis_always_has_two_labels(qtbot):
    axis = Axis("left")
    assert min(len(axis.tickValues(-reach, reach, 50)[0][1]) for reach in np.geomspace(1, 10, 50)) >= 2
