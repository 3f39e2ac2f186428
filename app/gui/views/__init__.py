"""The display widgets. They know nothing of the session: setters in, signals out.

A setter that mirrors a signal (``set_band``, ``set_regions``) is silent unless its docstring says
otherwise, so that views can be wired to each other in both directions. Pixels are (x, y) counted from 0, with
y up. Channels are indices in file order. NaN marks what is masked.

=====================================  ==========================================================
``theme.apply_theme``                  light or dark, for the whole application, at any time
``cube_viewer.CubeViewer``             a channel or a band of a cube, with regions and a readout
``spectrum_panel.SpectrumPanel``       the spectrum of a pixel or a region, with its fit
``gallery.ComponentGallery``           cards of components and points; takes ``mime.MODEL_MIME``
``composite.CompositeView``            the components' maps in one colour image
``residual_view.ResidualView``         the residual map and spectrum in σ
``convergence.ConvergencePlot``        how far the spectra move in the start, and the fit's cost
``scree_plot.ScreePlot``               eigenvalues above the noise floor
``image_view.ImageView``               any image, with a colour bar
``spectrum_plot.SpectrumPlot``         any spectra
=====================================  ==========================================================

No module here imports astropy, SciPy or regions until it has data to show.
"""

from importlib import import_module


def preload() -> None:
    """Import what the views need once they have data. Call it from a worker, to spare the event loop."""
    for name in ("astropy.visualization", "astropy.coordinates", "scipy.ndimage", "contourpy", "regions"):
        import_module(name)
