"""Plug-ins that summarise blocks or points. One file holds an analysis whole: see `plugin`."""
