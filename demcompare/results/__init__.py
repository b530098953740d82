"""What every result has, and the folder that a run owns."""
