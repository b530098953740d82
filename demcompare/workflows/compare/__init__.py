"""Raster against raster."""
