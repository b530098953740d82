"""Points, clouds and polygons."""
