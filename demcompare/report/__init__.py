"""Figures and HTML from a result, never from the rasters."""
