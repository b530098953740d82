"""Each analysis summarises blocks into tallies, and finalises the merged tallies into a record."""
