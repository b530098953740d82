"""Rates and volumes from many surveys of one place."""
