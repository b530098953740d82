"""Volumes of change between two surveys, with their standard errors."""
