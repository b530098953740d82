"""Mergeable summaries and the figures that follow from them. Knows nothing of rasters."""
