"""What the window shows, as the choices of a figure."""

import math
from dataclasses import replace

from PyQt6.QtCore import QRectF
from PyQt6.QtWidgets import QWidget

from unweave.app.gui.dialogs.figure_form import FigureView
from unweave.app.gui.panels.components import ComponentsPanel
from unweave.app.gui.panels.composite import CompositePage
from unweave.app.gui.panels.measure import MeasurePage
from unweave.app.gui.panels.parameter_maps import ParameterMapsPage
from unweave.app.gui.views.components.gallery import OWN_COLOURS
from unweave.app.gui.views.images.canvas import Canvas
from unweave.core.separation.physical.sky import has_sky_maps
from unweave.core.separation.result import Result

_COLOUR_MAPS = {OWN_COLOURS: "own", "Grey": "gray", "Blue–red": "coolwarm"}


def figure_view(result: Result, cards: ComponentsPanel, page: QWidget | None) -> FigureView:
    """That of the `page` on show if it has maps of the result, and else that of the cards."""
    if isinstance(page, CompositePage):
        scale, ticked = page.view.display.scale(), [at for at, colour in enumerate(page.view.colours()) if colour]
        view = FigureView("rgb", tuple(ticked[:3]) or None, "denoised", scale.stretch.lower())
        return replace(view, crop=_crop(page.view.canvas), smoothing=scale.smoothing)
    if isinstance(page, ParameterMapsPage) and page.line_on_show(result) is not None:
        return FigureView("lines", crop=_crop(page.view.map_view.canvas))
    if isinstance(page, ParameterMapsPage) and (choice := page.shown.currentData()) is not None:
        found, image = result.parameter_maps[choice[0]], page.view.map_view
        as_drawn = choice[1] or found.velocity is None  # A figure shows every shift as a velocity.
        limits = {f"{found.component}.{found.name}": image.limits} if as_drawn else {}
        cut = page.view.min_snr.value() * page.view.min_snr.isEnabled()
        return FigureView("parameters", limits=limits, crop=_crop(image.canvas), min_snr=cut)
    gallery, scale = cards.gallery, cards.gallery.display.scale()
    gallery.flush()
    in_sigma = result.significance is not None and cards.significance.isChecked()
    on_sky = cards.sky.isChecked() and has_sky_maps(result)
    return FigureView(
        layout="significance" if in_sigma else "overview",
        maps="raw" if not cards.denoised.isChecked() else "sky" if on_sky else "denoised",
        stretch=scale.stretch.lower(),
        colour_map=_COLOUR_MAPS.get(scale.colour_map, scale.colour_map.lower()) + "_r" * scale.inverted,
        limits={str(card.index): card.map_view.limits for card in gallery.cards if card.map_view.image is not None},
        crop=_crop(gallery.cards[0].map_view.canvas) if gallery.cards else None,
        smoothing=scale.smoothing,
        points=cards.points.isChecked(),
        regions=isinstance(page, MeasurePage),
    )


def _crop(canvas: Canvas) -> tuple[int, int, int, int] | None:
    """The pixels whose centres are in sight, unless all or none are."""
    ny, nx = canvas.shape
    seen = canvas.transform().inverted()[0].mapRect(QRectF(canvas.rect()))
    x0, x1 = max(math.ceil(seen.left()), 0), min(math.floor(seen.right()), nx - 1)
    y0, y1 = max(math.ceil(seen.top()), 0), min(math.floor(seen.bottom()), ny - 1)
    return None if x0 > x1 or y0 > y1 or (x0, x1, y0, y1) == (0, nx - 1, 0, ny - 1) else (x0, x1, y0, y1)
