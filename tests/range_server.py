"""Serves a folder on loopback, with ranges: `python range_server.py FOLDER`. Prints its port.

It is a process of its own, since GDAL may hold the GIL while it waits for an answer. Requests for cells
fail as many times as the file `failures` in the folder says.
"""

import re
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        folder = Path(sys.argv[1])
        file = folder / self.path.lstrip("/").partition("?")[0]
        if not file.is_file():
            return self.send_error(404)
        content, failures = file.read_bytes(), int((folder / "failures").read_text())
        asked = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        start, stop = (int(asked[1]), min(int(asked[2] or 1e18) + 1, len(content))) if asked else (0, len(content))
        if failures and self.command == "GET" and (stop > 100_000 or file.name == "1.1"):
            (folder / "failures").write_text(str(failures - 1))
            return self.send_error(503)
        self.send_response(206 if asked else 200)
        self.send_header("Accept-Ranges", "bytes")
        self.send_header("Content-Length", str(stop - start))
        if asked:
            self.send_header("Content-Range", f"bytes {start}-{stop - 1}/{len(content)}")
        self.end_headers()
        return self.wfile.write(content[start:stop] if self.command == "GET" else b"")

    do_HEAD = do_GET

    def log_message(self, *arguments):
        pass


if __name__ == "__main__":
    server = HTTPServer(("127.0.0.1", 0), Handler)
    print(server.server_port, flush=True)
    server.serve_forever()
