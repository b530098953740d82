"""What is said about an option and about a command. Flags, job files and signatures are made from it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Flag:
    help: str
    panel: str = ""
    """The heading that --help shows it under."""
    metavar: str = ""
    """The word for its value. A switch has none."""
    path: bool = False
    """In a job file it is relative to that file."""
    written: bool = False
    """The path is one that the run writes, rather than reads."""
    repeatable: bool = False
    on_command_line: bool = True
    affects_figures: bool = True
    """If not, saved work holds whatever its value."""
    secret: bool = False
    """It may hold a token, and so stays out of results."""
    needs: tuple[str, ...] = ()
    """It has no effect unless one of these options is given."""
    role: str = ""
    """For an input with heights: it becomes a `Source`, and gets the flags --ROLE-crs, --ROLE-unit and so on."""
    second_role: str = ""
    """Another name for those flags, which is the only one if another input has the first."""


@dataclass(frozen=True)
class Command:
    """What a workflow says of itself, so that it becomes a command."""

    options: type
    summary: str
    example: str
    """The words after the command's name."""
    needs_output: bool = True


def flag_name(name: str) -> str:
    return "--" + name.replace("_", "-")
