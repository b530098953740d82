"""Horizontal accuracy from buildings."""
