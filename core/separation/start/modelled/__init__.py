"""Giving models to components, fitting them to the signal subspace, and correcting those that misfit."""
