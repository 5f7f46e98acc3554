"""The distributions that populations are resampled from (Eq. 2-4)."""
