"""What a reviewer would see in the hillshade of a tile."""
