"""From a surface model to bare earth."""
