"""The errors that a user can act on.

An error is a value: a `code` for its kind, and the `role` of the input that it concerns. Code decides by those, and
never by the message. A message names an option as its flag, `--dem-crs`; each edge words that for its own users.
"""

import contextlib
import re
from collections.abc import Iterator

_SECRETS = re.compile(r"(?<=://)(?<!abfs://)(?<!abfss://)[^/@\s]*@|(://[^\s?'\"]*)\?[^\s'\"]*[^\s'\".,:)]")
"""What stands before the @ of an address in Azure is its container."""
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
"""Controls, line breaks, what turns the direction of text, and the bytes of a file name that are not UTF-8."""


def without_secrets(text: str) -> str:
    """A URL's password and its query, which may be a signature, must reach no log and no result."""
    return _SECRETS.sub(lambda match: match[1] or "", text)


def one_line(text: str) -> str:
    r"""With escapes such as \n and \x1b, so that no name in it can break a line or a row, or steer a terminal."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def encodable(text: str) -> str:
    """With escapes for the bytes of a file name that are not UTF-8."""
    return text.encode(errors="backslashreplace").decode()


class Failure(Exception):
    """What ends a run with a message, and no traceback."""

    code = "failed"
    role: str | None = None
    """Such as "dem", "reference" or "mask", if it concerns one input."""

    def __init__(self, *words: object, code: str | None = None, role: str | None = None) -> None:
        super().__init__(*(without_secrets(word) if isinstance(word, str) else word for word in words))
        self.code, self.role = code or self.code, role


class InputError(Failure, ValueError):
    """An input or option cannot be used. The message names the cause and the remedy."""

    code = "bad-input"


class RunError(Failure, RuntimeError):
    """The inputs are fine but the run could not finish, as on a full disk or a lost cluster."""

    code = "run-failed"


class NothingToCompare(InputError):
    """The inputs can be read, but have no valid place in common."""

    code = "nothing-to-compare"


@contextlib.contextmanager
def concerning(role: str) -> Iterator[None]:
    """An error within this is about that input, unless it names another."""
    try:
        yield
    except Failure as error:
        error.role = error.role or role
        raise


class ResultWarning(UserWarning):
    """One of a result's `warnings`, as a Python warning. Its `code` says which, and its `role` about which input."""

    def __init__(self, message: str, code: str = "", role: str | None = None) -> None:
        super().__init__(message)
        self.code, self.role = code, role
