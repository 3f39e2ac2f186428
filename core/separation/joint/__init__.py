"""Several observations as one sky: their channels side by side, on the first one's pixels."""
