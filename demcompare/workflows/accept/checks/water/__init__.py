"""The lakes and rivers of `--water`."""
