"""Spectra and their fits."""
