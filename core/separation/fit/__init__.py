"""The fit: one likelihood and its priors, over maps, parameter maps, spectra and point sources."""
