"""How many checkpoints a test needs, and where."""
