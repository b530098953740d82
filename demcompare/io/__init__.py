"""Lazy, picklable readers, and the writers. Every file oddity ends here."""
