"""The start: spectra from the sparsity of the maps and from their models; the paper's method; the baselines."""
