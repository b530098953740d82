"""All workflows by name: as commands, from job files, and as stored results."""
