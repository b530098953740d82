"""A DEM with its shift, tilt and systematic errors removed. It builds on `compare`."""
