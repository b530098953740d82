"""What a workflow says of itself, so that it becomes a command."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Command:
    options: type
    summary: str
    example: str
    """The words after the command's name."""
    needs_output: bool = True
    has_dry_run: bool = False
    """If so, the workflow has a module `dry_run` with a function of that name."""
