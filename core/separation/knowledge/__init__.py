"""What the user knows besides the models: ties between parameters, supports, and smooth spectra."""
