"""What a server may answer, and asking again when it does not.

A refusal says something of the file. Silence, a broken connection and a busy server say nothing, so they end the run.
"""

import contextlib
import random
import threading
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

from demcompare.errors import InputError, RunError
from demcompare.io.store.addresses import shown

Value = TypeVar("Value")

PATIENCE = 60.0
"""Seconds for which a request is made again."""
MOST_WAITED = 300.0
"""Seconds, for a server that says when to come back."""
FIRST_WAIT, _LONGEST_WAIT = 0.1, 5.0
CONNECTING, SILENCE = 5, 15
"""Seconds after which a connection is given up: while it is made, and between two packets."""
WEB_PAGE = 200
"""The status of a refusal that comes as a page: of an unknown name, of a login, or of maintenance."""
_GLANCE = 0.2
"""Seconds after which a thread that waits looks whether it still should."""
_helping = threading.local()
interrupted = threading.Event()
"""While it is set, no thread asks again. Ctrl-C reaches only the main thread, which then waits for the others."""


class Version(NamedTuple):
    size: int
    mark: str
    """A time, ETag or checksum. Empty if there is none: a size alone is no version."""
    touched: int = 0
    """When the disk last changed it. No program can set that back, but a faithful copy differs in it."""


ABSENT, UNKNOWN = Version(-1, "absent"), Version(0, "")


def time_mark(seconds: float) -> str:
    """Reproducible builds and archives give every file the time 0, in some time zone."""
    return repr(seconds) if seconds > 86_400 else ""


def served_version(size: int, etag: str | None, modified: float) -> Version:
    """A listing and a header may quote one ETag differently."""
    return Version(size, (etag or "").removeprefix("W/").strip('"') or time_mark(modified))


class Part(NamedTuple):
    """Some bytes of a file. A server without ranges gives all of them."""

    start: int
    content: bytes
    version: Version
    modified: float
    """In seconds since 1970, or 0."""


class NoAnswer(Exception):
    def __init__(self, cause: str, come_back_in: float = 0) -> None:
        super().__init__(cause)
        self.come_back_in = come_back_in


class Refusal(Exception):
    """The server has answered that it will not do this."""

    def __init__(self, status: int) -> None:
        super().__init__(status)
        self.status = status

    @property
    def absent(self) -> bool:
        return self.status in (404, 410)

    @property
    def maybe_absent(self) -> bool:
        """A store that may not be listed answers 403 for what it lacks, and one that checks a signature 400."""
        return self.absent or self.status in (WEB_PAGE, 400, 403)

    def of_input(self, url: str) -> InputError:
        if self.absent:
            return InputError(f"{shown(url)} does not exist. Check the address.", code="input-absent")
        remedy = "the login" if self.status in (401, 407) else "the address, and the keys, login or signature"
        answer = "with a web page" if self.status == WEB_PAGE else self.status
        message = f"{shown(url)} may not be read: the server answers {answer}. Check {remedy}."
        return InputError(message, code="input-forbidden")


def error_for(status: int, come_back_in: float = 0) -> Exception:
    if 400 <= status < 500 and status not in (408, 409, 425, 429):
        return Refusal(status)
    return NoAnswer(f"the server answers {status}", come_back_in)


def give_up_when(unwanted: threading.Event) -> None:
    """This thread does not go on trying once its run has ended."""
    _helping.unwanted = unwanted


@contextlib.contextmanager
def hurrying_on_interrupt(wait_for_threads: Callable[[], object]) -> Iterator[None]:
    """After Ctrl-C, the threads are waited for, but they do not wait for a server."""
    try:
        yield
    except KeyboardInterrupt:
        interrupted.set()
        try:
            wait_for_threads()
        finally:
            interrupted.clear()
        raise


def _gives_up_within(seconds: float) -> bool:
    unwanted, end = getattr(_helping, "unwanted", interrupted), time.monotonic() + seconds
    while not (interrupted.is_set() or unwanted.is_set()):
        if (left := end - time.monotonic()) <= 0:
            return False
        unwanted.wait(min(left, _GLANCE))
    return True


def patiently(request: Callable[[], Value], url: str) -> Value:
    """Makes the request until the server answers. Raises RunError if it does not."""
    started, wait = time.monotonic(), FIRST_WAIT
    while True:
        try:
            return request()
        except NoAnswer as silence:
            cause, asked_for = str(silence), silence.come_back_in
        # At random, so that many workers do not come back at once.
        pause, spent = asked_for or wait * random.uniform(0.5, 1), time.monotonic() - started
        too_long = spent + pause > MOST_WAITED if asked_for else spent >= PATIENCE
        if too_long or _gives_up_within(pause):
            raise RunError(
                f"No answer came for {shown(url)} in {spent:.0f} s ({cause}). That is a fault of the network or the "
                "server, and not of the file. Check the address, and run again.",
                code="no-answer",
            )
        wait = min(2 * wait, _LONGEST_WAIT)
