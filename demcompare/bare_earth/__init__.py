"""The ground filter: from a surface model to a terrain model."""
