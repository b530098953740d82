"""Serves a folder on loopback, with ranges: `python range_server.py FOLDER`. Prints its port.

It is a process of its own, since GDAL may hold the GIL while it waits for an answer. Files in the folder steer it.
Requests for cells fail as many times as `failures` says. With `signature`, only GET with that query is allowed. With
`busy`, the next request is told to come back in so many seconds. `latency` delays each answer. With `etags`, each has
one. Each answer adds a line to `log`: its bytes, and how many requests were waiting.
"""

import contextlib
import re
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote


class Handler(BaseHTTPRequestHandler):
    lock, waiting, busy_until = threading.Lock(), set(), 0.0

    def setting(self, name):
        return file.read_text() if (file := Path(sys.argv[1], name)).exists() else ""

    def do_GET(self):
        self.waiting.add(self)
        time.sleep(float(self.setting("latency") or 0))
        with self.lock, Path(sys.argv[1], "log").open("a") as log:
            status, headers, body = self.answer(Path(sys.argv[1]))
            print(len(body) * (self.command == "GET"), len(self.waiting), file=log)
            self.waiting.remove(self)
        self.send_response(status)
        for name, value in {"Accept-Ranges": "bytes", "Content-Length": len(body), **headers}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body * (self.command == "GET"))

    def answer(self, folder):
        path, _, query = self.path.lstrip("/").partition("?")
        if seconds := self.setting("busy"):
            Handler.busy_until = time.monotonic() + float(seconds)
            (folder / "busy").unlink()
        if (left := self.busy_until - time.monotonic()) > 0:
            return 429, {"Retry-After": int(left) + 1}, b""
        if (signature := self.setting("signature")) and (query, self.command) != (signature, "GET"):
            return 403, {}, b""
        if not (file := folder / unquote(path)).is_file():
            return 404, {}, b""
        content, failures = file.read_bytes(), int(self.setting("failures") or 0)
        asked = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        start, stop = (int(asked[1]), min(int(asked[2] or 1e18) + 1, len(content))) if asked else (0, len(content))
        if failures and self.command == "GET" and (stop > 100_000 or file.name == "1.1"):
            (folder / "failures").write_text(str(failures - 1))
            return 503, {}, b""
        version = {"ETag": f'"{file.stat().st_mtime_ns}"'} if self.setting("etags") else {}
        if not asked:
            return 200, version, content
        return 206, version | {"Content-Range": f"bytes {start}-{stop - 1}/{len(content)}"}, content[start:stop]

    do_HEAD = do_GET

    def log_message(self, *arguments):
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 64

    def handle_error(self, *arguments):
        """A client may hang up."""


@contextlib.contextmanager
def serving(folder):
    (folder / "failures").write_text("0")
    with subprocess.Popen([sys.executable, __file__, folder], stdout=subprocess.PIPE) as server:
        try:
            yield f"http://127.0.0.1:{int(server.stdout.readline())}"
        finally:
            server.terminate()


if __name__ == "__main__":
    server = Server(("127.0.0.1", 0), Handler)
    print(server.server_port, flush=True)
    server.serve_forever()
