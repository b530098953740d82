"""Machines made of Linux namespaces, on a switch that leads nowhere else.

The namespaces have no names, and last as long as a process that reads a pipe from this one. So they end with it,
however it ends, and take every process in them along.
"""

from __future__ import annotations

import contextlib
import json
import os
import subprocess
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import psutil

from benchmarks.processes import Line

PROGRAMS = {"unshare": "util-linux", "nsenter": "util-linux", "ip": "iproute2", "tc": "iproute2", "nft": "nftables"}
_OWN_DISK = """
own=$1; shift; exec 3<"$own"
for hidden; do mount -t tmpfs none "$hidden"; done
mkdir -p "$own"; mount --no-canonicalize --bind /proc/self/fd/3 "$own"
"""
"""Puts empty folders over the others, and then brings the first back."""


@contextlib.contextmanager
def _namespaces() -> Iterator[int]:
    """Gives their first process."""
    words = ["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "sh", "-c", "echo; exec cat"]
    with psutil.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        if not holder.stdout.readline():
            raise SystemExit("This system does not let root make namespaces. In a container, that takes CAP_SYS_ADMIN.")
        yield holder.children()[0].pid


def _inside(first_process: int, line: Line) -> list[str]:
    return ["nsenter", "--target", str(first_process), "--net", "--mount", "--pid", *map(str, line)]


def _do(first_process: int, *line: object) -> str:
    return subprocess.check_output(_inside(first_process, line), text=True)


@dataclass(frozen=True)
class Machine:
    name: str
    address: str
    folder: Path
    environment: Mapping[str, str]
    first_process: int

    @contextlib.contextmanager
    def running(self, line: Line, log: str) -> Iterator[psutil.Popen]:
        """Kills it at the end, as a crash would."""
        with (self.folder / log).open("a") as file:
            words = _inside(self.first_process, ["env", "--chdir", self.folder, *line])
            process = psutil.Popen(words, stdout=file, stderr=file, env=self.environment)
        try:
            yield process
        finally:
            if process.poll() is None:
                for child in process.children(recursive=True):
                    with contextlib.suppress(psutil.NoSuchProcess):
                        child.kill()
            process.wait()

    def run(self, line: Line) -> str:
        words = _inside(self.first_process, ["env", "--chdir", self.folder, *line])
        return subprocess.check_output(words, text=True, env=self.environment)


class Network(contextlib.ExitStack):
    def __init__(self, folder: Path, environment: Mapping[str, str]) -> None:
        """Each machine sees only its own part of `folder`."""
        super().__init__()
        self._folder, self._environment, self._count = folder, environment, 0
        self._switch = self.enter_context(_namespaces())
        _do(self._switch, "ip", "link", "add", "switch", "up", "type", "bridge")
        _do(self._switch, "nft", "add table bridge faults")
        _do(self._switch, "nft", "add chain bridge faults passing { type filter hook forward priority 0; }")

    def machine(self, name: str, *hidden: Path) -> Machine:
        """The `hidden` folders are empty for it."""
        self._count += 1
        first, address, own = self.enter_context(_namespaces()), f"10.0.0.{self._count}", self._folder / name
        _do(self._switch, "ip", "link", "add", name, "type", "veth", "peer", "name", "eth0")
        # From this process's PID namespace, where `first` has its number.
        moving = ["nsenter", "--target", self._switch, "--net", "ip", "link", "set", "eth0", "netns", first]
        subprocess.check_call(list(map(str, moving)))
        _do(self._switch, "ip", "link", "set", name, "master", "switch", "up")
        _do(first, "ip", "address", "add", f"{address}/24", "dev", "eth0")
        # Else the kernel would send, and lose, 64 kB as one packet.
        _do(first, "ip", "link", "set", "eth0", "gso_max_segs", 1, "up")
        _do(first, "ip", "link", "set", "lo", "up")
        own.mkdir()
        _do(first, "sh", "-ec", _OWN_DISK, "sh", own, self._folder, *hidden)
        environment = {"PATH": os.environ["PATH"], "HOME": str(own), "TMPDIR": str(own), **self._environment}
        return Machine(name, address, own, environment, first)

    def received(self, machine: Machine) -> int:
        """Bytes that the switch has passed on to it."""
        lines = Path(f"/proc/{self._switch}/net/dev").read_text().splitlines()
        return next(int(line.split()[9]) for line in lines if line.split()[0] == f"{machine.name}:")

    def limit(self, machine: Machine, bytes_per_second: float) -> None:
        """Of what it receives."""
        shape = ["tbf", "rate", f"{bytes_per_second:.0f}bps", "burst", "64k", "latency", "200ms"]
        _do(self._switch, "tc", "qdisc", "replace", "dev", machine.name, "root", *shape)

    def lose(self, percent: int) -> None:
        self._drop("lost", f"numgen random mod 100 < {percent}")

    def cut_off(self, machine: Machine) -> None:
        """In silence: neither side is told."""
        for end in ("iifname", "oifname"):
            self._drop("cut", f'{end} "{machine.name}"')

    def _drop(self, cause: str, which: str) -> None:
        _do(self._switch, "nft", f'add rule bridge faults passing {which} counter drop comment "{cause}"')

    def dropped(self, cause: str) -> int:
        """Packets that were "lost" or "cut"."""
        listed = json.loads(_do(self._switch, "nft", "--json", "list chain bridge faults passing"))["nftables"]
        rules = [entry["rule"] for entry in listed if entry.get("rule", {}).get("comment") == cause]
        return sum(step["counter"]["packets"] for rule in rules for step in rule["expr"] if "counter" in step)

    def mend(self) -> None:
        _do(self._switch, "nft", "flush chain bridge faults passing")
