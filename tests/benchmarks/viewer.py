"""How quickly the views answer on a 512 × 512 × 300 cube. Every figure includes the painting."""

import os
import time

import astropy.units as u
import numpy as np
from astropy.wcs import WCS
from PyQt6.QtWidgets import QApplication, QSplitter

from unweave.app.gui.views import preload
from unweave.app.gui.views.components.gallery import ComponentGallery
from unweave.app.gui.views.images.composite import CompositeView
from unweave.app.gui.views.images.cube_viewer import CubeViewer
from unweave.app.gui.views.spectra.spectrum_panel import SpectrumPanel
from unweave.app.gui.views.theme import apply_theme
from unweave.core.data.cube import Cube
from unweave.core.data.spectral import SpectralAxis

CHANNELS, SIDE, COMPONENTS = 300, 512, 4


def make_cube(rng):
    """Noisy components, with a mask that differs from channel to channel: the slower case."""
    energies = np.linspace(0.5, 8, CHANNELS + 1) * u.keV
    y, x = np.mgrid[:SIDE, :SIDE]
    maps = np.array([np.exp(-((x - 100 * k) ** 2 + (y - 250) ** 2) / 9e3) for k in range(1, 1 + COMPONENTS)], "f4")
    spectra = rng.uniform(1, 5, (COMPONENTS, CHANNELS)).astype("f4")
    data = np.tensordot(spectra.T, maps, 1)
    valid = np.empty(data.shape, bool)
    for plane, good in zip(data, valid, strict=True):
        plane += rng.standard_normal(plane.shape, "f4")
        good[:] = rng.random(plane.shape, "f4") > 0.001
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [228.5, -59.1], [-5e-4, 5e-4]
    axis = SpectralAxis((energies[1:] + energies[:-1]) / 2, energies[:-1], energies[1:], "energy")
    return Cube(data, valid, axis, np.broadcast_to(np.float32(1), data.shape), wcs, "count"), spectra, maps


def main():
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    app = QApplication([])
    apply_theme("light")
    preload()
    rng = np.random.default_rng(0)
    cube, spectra, maps = make_cube(rng)
    window, viewer, panel = QSplitter(), CubeViewer(), SpectrumPanel()
    gallery, composite = ComponentGallery(), CompositeView()
    window.addWidget(viewer)
    window.addWidget(panel)
    viewer.band_changed.connect(panel.set_band)
    viewer.region_selected.connect(panel.show_region)
    for widget in (window, gallery, composite):
        widget.resize(1080, 620)
        widget.show()
    app.processEvents()

    def cost(action):
        start = time.thread_time()
        action()
        return 1000 * (time.thread_time() - start)

    def stall(name, action):
        """The longest that the call, or any turn of the event loop after it, keeps the window busy."""
        longest = max(cost(action), *(cost(app.processEvents) for _ in range(400)))
        print(f"{name:<44}{longest:6.1f} ms longest stall  (target 100)")

    def step(name, action):
        costs = [
            cost(lambda index=index: (action(index), app.processEvents(), app.processEvents())) for index in range(100)
        ]
        print(f"{name:<44}{np.median(costs):6.1f} ms median, {np.percentile(costs, 95):.1f} at 95%  (target 16)")

    def hover(index):
        viewer.canvas.cursor_moved.emit(5 * index, 250)
        panel.show_pixel(5 * index, 250)

    def fill_gallery(count):
        gallery.set_axes(cube.spectral, cube.wcs, "count")
        gallery.set_components([f"Component {index}" for index in range(count)])
        gallery.set_spectra(spectra[np.arange(count) % COMPONENTS])
        gallery.set_maps(many[:count])

    many = maps[np.arange(12) % COMPONENTS]
    sources = "image\n" + "\n".join(f"circle({x},{y},5)" for x, y in rng.uniform(1, SIDE, (100, 2)))
    print("CPU time of the window's thread")
    stall("Viewer: a new cube", lambda: viewer.set_cube(cube))
    stall("Spectrum: a new cube", lambda: panel.set_cube(cube))
    step("Channel step", viewer.set_channel)
    step("Hover spectrum", hover)
    stall("Spectrum: a new fit", lambda: panel.set_fit(spectra, maps))
    step("Hover spectrum, with 4 components, residuals", hover)
    stall("Band of 250 channels", lambda: viewer.set_band(20, 269))
    stall("Smoothing, contours and grid", lambda: viewer.restore({"smoothing": 2, "contours": True, "grid": True}))
    stall("100 regions", lambda: viewer.set_regions(sources))
    stall("Gallery: 4 new components", lambda: fill_gallery(4))
    stall("Gallery: 12 components", lambda: fill_gallery(12))
    stall("Composite of 12", lambda: composite.set_maps(many, (), cube.wcs))
    stall("Change of theme", lambda: apply_theme("dark"))


if __name__ == "__main__":
    main()
