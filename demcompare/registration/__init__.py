"""Finding and removing shifts, tilts and systematic errors (Saati; Jacobsen 2 and 5.4)."""
