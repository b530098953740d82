"""Puts models, masks and classes on one grid, a window at a time."""
