"""Which of several DEMs is best."""
