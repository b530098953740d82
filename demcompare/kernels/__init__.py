"""Numba loops: arrays in, arrays out. They know nothing of files or of Dask.

Kernels check neither shapes nor bounds, so each docstring ends with its arrays, as `name: dtype[shape]`. `float` is
float32 or float64, and a letter is one length throughout a kernel. An array is only read unless it is marked `written`
(its old values do not matter), `updated` (they do) or `overwritten` (it is scratch space). A void, which is a cell
without data, is NaN. dh is the DEM minus the reference, and an offset is dh less a centre near its median.
"""
