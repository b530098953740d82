"""What a reference, points or a surface model show."""
