"""What stands on the ground: removing it from a surface model, and locating buildings in it."""
