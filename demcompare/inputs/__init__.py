"""Opening and describing what a run reads."""
