"""The passes that measure the noise and the signal subspace, and compress the cube."""
