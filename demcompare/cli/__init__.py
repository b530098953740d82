"""Flags and job files in, tables and an exit status out."""
