"""Numba loops: arrays in, arrays out. They know nothing of files or of Dask."""
