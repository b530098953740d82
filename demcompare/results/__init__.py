"""What the commands return, and how it is stored."""
