"""Models that are weighted sums of terms, and need no training."""
