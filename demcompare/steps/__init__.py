"""What the commands are made of: opening inputs, reading them in passes, judging, and delivering."""
