"""From counts to physical fluxes: the photons behind each spectrum, sky maps and totals."""
