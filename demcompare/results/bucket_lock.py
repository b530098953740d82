"""The lock on a folder in a bucket.

It is an object, put only if there is none. Nothing removes it when its run is killed. So the run rewrites it every few
seconds, and another that sees it stand still for long enough takes it over. That needs no two clocks to agree.
"""

import contextlib
import itertools
import threading
import time
import uuid
from collections.abc import Callable, Iterator

from demcompare.errors import Failure, InputError, RunError
from demcompare.io import store
from demcompare.io.output import places

NAME = ".demcompare-lock"
BEAT = 4.0
"""Seconds between two signs of life."""
_LOOKS_IN_A_BEAT, _BEATS_MISSED = 4, 8
_LONG_DEAD = 3600
"""Seconds by which no clock is wrong."""


def in_use(folder: object) -> InputError:
    message = f"Another run is writing to {folder}. Wait for it to end, or give another folder with -o."
    return InputError(message, code="folder-in-use")


class BucketLock:
    def __init__(self, folder: str) -> None:
        self._folder, self._url, self.token = folder, f"{folder}/{NAME}", uuid.uuid4().hex

    def _sign(self) -> bytes:
        return f"{self.token} {time.time()}".encode()

    @property
    def is_ours(self) -> bool:
        return (places.read(self._url) or b"").startswith(self.token.encode())

    def check(self) -> None:
        if not self.is_ours:
            raise RunError(
                f"Another run has taken over {self._folder}, while this one could not reach the store or stood still. "
                "Its result was not delivered.",
                code="folder-in-use",
            )

    def _take(self, seconds: float) -> None:
        deadline, earlier, still = time.monotonic() + seconds, None, 0
        for look in itertools.count():
            if (sign := places.read(self._url)) is None:
                with contextlib.suppress(FileExistsError):
                    return store.put(self._url, self._sign(), only_if_absent=True)
            elif still >= _LOOKS_IN_A_BEAT * _BEATS_MISSED or _is_old(sign):
                store.delete(self._url)
            elif look and sign != earlier and time.monotonic() >= deadline:
                raise in_use(self._folder)
            time.sleep(BEAT / _LOOKS_IN_A_BEAT)
            earlier, still = sign, still + 1 if sign == earlier else 0
        return None

    def _beat(self, released: threading.Event) -> None:
        while not released.wait(BEAT):
            # If the store stays away, the run hears of it by its own requests.
            with contextlib.suppress(Failure):
                if not self.is_ours:
                    return
                store.put(self._url, self._sign())

    @contextlib.contextmanager
    def held(self, seconds: float = 0) -> Iterator[None]:
        """Waits so long for a run that is alive."""
        self._take(seconds)
        released = threading.Event()
        beating = threading.Thread(target=self._beat, args=(released,), daemon=True)
        beating.start()

        def release() -> None:
            beating.join()
            if self.is_ours:
                store.delete(self._url)

        with tidying(release), contextlib.ExitStack() as stack:
            stack.callback(released.set)
            yield


def _is_old(sign: bytes) -> bool:
    try:
        return time.time() - float(sign.partition(b" ")[2]) > _LONG_DEAD
    except ValueError:
        return False


@contextlib.contextmanager
def tidying(tidy: Callable[[], None]) -> Iterator[None]:
    """Tidies a bucket afterwards. If the run has failed, its own error is the one to tell, and the next run tidies."""
    try:
        yield
    except BaseException as error:
        if not (isinstance(error, Failure) and error.code == "no-answer"):
            with contextlib.suppress(Failure):
                tidy()
        raise
    tidy()
