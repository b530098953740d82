"""Serves a folder on loopback, with ranges: `python range_server.py FOLDER`. Prints its port.

It is a process of its own, since GDAL may hold the GIL while it waits for an answer. Files in the folder steer it:

| File | Effect |
|---|---|
| `fault` | JSON. A `status`, "drop", "cut" or "page" for so many `times` when "NAME FIRST-LAST" matches the `pattern` |
| `signature` | Only GET with this query is allowed |
| `login` | Only this Authorization is allowed |
| `absent` | The status for what it lacks |
| `busy` | The next request is told to come back in so many seconds |
| `latency` | Seconds before each answer |
| `etags`, `whole` | Each answer has an ETag; or ignores the range |

`download?id=NAME` gives the file NAME. Each answer adds a line to `log`: its bytes, and how many requests were waiting.
"""

import contextlib
import json
import os
import re
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote


def setting(name):
    return Path(path).read_text() if os.path.exists(path := f"{sys.argv[1]}/{name}") else ""


def fault_for(request):
    rule = json.loads(setting("fault") or "{}")
    if not (rule.get("times") and re.search(rule["pattern"], request)):
        return None
    Path(sys.argv[1], "fault").write_text(json.dumps(rule | {"times": rule["times"] - 1}))
    return rule["status"]


class Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True
    lock, waiting, busy_until = threading.Lock(), set(), 0.0

    def do_GET(self):
        self.waiting.add(self)
        time.sleep(float(setting("latency") or 0))
        name, _, query = self.path.lstrip("/").partition("?")
        name = unquote(query.removeprefix("id=").partition("&")[0] if name == "download" else name)
        with self.lock:
            fault = fault_for(f"{name} {self.headers.get('Range', '').removeprefix('bytes=')}")
        status, headers, body = self.objection(fault, query) or self.content(Path(sys.argv[1], name))
        with self.lock, Path(sys.argv[1], "log").open("a") as log:
            print(len(body) * (self.command == "GET"), len(self.waiting), file=log)
            self.waiting.remove(self)
        self.close_connection = fault in ("drop", "cut")
        if fault != "drop":
            self.send_response(status)
            for name, value in {"Accept-Ranges": "bytes", "Content-Length": len(body), **headers}.items():
                self.send_header(name, str(value))
            self.end_headers()
            self.wfile.write(body[: len(body) // 2] if fault == "cut" else body * (self.command == "GET"))

    def objection(self, fault, query):
        if seconds := setting("busy"):
            Handler.busy_until = time.monotonic() + float(seconds)
            Path(sys.argv[1], "busy").unlink(missing_ok=True)
        if (left := self.busy_until - time.monotonic()) > 0:
            return 429, {"Retry-After": int(left) + 1}, b""
        if (signature := setting("signature")) and (query, self.command) != (signature, "GET"):
            return 403, {}, b""
        if (login := setting("login")) and self.headers.get("Authorization") != login:
            return 401, {}, b""
        if fault == "page":
            return 200, {"Content-Type": "text/html"}, b"<html>Back soon</html>"
        return (fault, {}, b"") if isinstance(fault, int) else None

    def content(self, path):
        if not path.is_file():
            return int(setting("absent") or 404), {}, b""
        state, asked = path.stat(), re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        version = {"ETag": f'"{state.st_mtime_ns}"', "Last-Modified": self.date_time_string(state.st_mtime)}
        version = version if setting("etags") else {}
        if not asked or setting("whole"):
            return 200, version, path.read_bytes()
        start, stop = int(asked[1]), min(int(asked[2] or 1e18) + 1, state.st_size)
        if start >= stop:
            return 416, {}, b""
        with path.open("rb") as file:
            file.seek(start)
            return (
                206,
                version | {"Content-Range": f"bytes {start}-{stop - 1}/{state.st_size}"},
                file.read(stop - start),
            )

    do_HEAD = do_GET

    def log_message(self, *arguments):
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 512

    def handle_error(self, *arguments):
        """A client may hang up."""


def fail(folder, pattern, status=503, times=1):
    (folder / "fault").write_text(json.dumps({"pattern": pattern, "status": status, "times": times}))


def faults_left(folder):
    return json.loads((folder / "fault").read_text())["times"]


def requests_since(folder):
    """For each request since the last call: the bytes sent, and how many requests were waiting."""
    log = folder / "log"
    lines = log.read_text().splitlines() if log.exists() else []
    log.write_text("")
    return [tuple(map(int, line.split())) for line in lines]


@contextlib.contextmanager
def serving(folder):
    with subprocess.Popen([sys.executable, "-S", __file__, folder], stdout=subprocess.PIPE) as server:
        try:
            yield f"http://127.0.0.1:{int(server.stdout.readline())}"
        finally:
            server.terminate()


if __name__ == "__main__":
    server = Server(("127.0.0.1", 0), Handler)
    print(server.server_port, flush=True)
    server.serve_forever()
