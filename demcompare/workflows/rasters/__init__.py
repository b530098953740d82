"""Lazy rasters for further work in xarray. They have no command."""
