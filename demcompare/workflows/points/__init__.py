"""A DEM against checkpoints or a lidar cloud."""
