"""The errors that a user can act on."""

import re

_SECRETS = re.compile(r"(?<=://)[^/@\s]*@|(://[^\s?'\"]*)\?[^\s'\"]*[^\s'\".,:)]")


def without_secrets(text: str) -> str:
    """A URL's password and its query, which may be a signature, must reach no log and no result."""
    return _SECRETS.sub(lambda found: found[1] or "", text)


class InputError(ValueError):
    """An input or option cannot be used. The message names the cause and the remedy."""

    def __init__(self, *words: object) -> None:
        super().__init__(*(without_secrets(each) if isinstance(each, str) else each for each in words))


class RunError(RuntimeError):
    """The inputs are fine but the run could not finish, as on a full disk or a lost cluster."""


class NothingToCompare(InputError):
    """The inputs can be read, but have no valid place in common."""


class ResultWarning(UserWarning):
    """One of a result's `warnings`, as a Python warning. Its `code` says which."""

    def __init__(self, message: str, code: str = "") -> None:
        super().__init__(message)
        self.code = code
