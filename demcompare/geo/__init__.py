"""The grid as an immutable value; coordinate systems, units and datums."""
