"""The pass over the tiles: what must be read, how the workers share that, and what is kept of it."""
