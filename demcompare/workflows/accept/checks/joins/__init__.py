"""Whether tiles join their neighbours."""
