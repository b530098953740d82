"""The errors that a user can act on."""


class InputError(ValueError):
    """An input or option cannot be used. The message names the cause and the remedy."""


class RunError(RuntimeError):
    """The inputs are fine but the run could not finish, as on a full disk or a lost cluster."""


class NothingToCompare(InputError):
    """The inputs can be read, but have no valid place in common."""
