"""Spectra from the sparsity and the signs of the maps."""
