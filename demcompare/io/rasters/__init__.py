"""From paths and arrays to a mosaic of tiles, and from a tile to its cells in metres."""
