"""The viewer's server in a thread of the test's own process."""

import asyncio
import contextlib
import http.client
import json
import threading
from urllib.parse import urlencode, urlsplit

import numpy as np

from demcompare.catalogue.viewing import viewing_of
from demcompare.viewer.server import Server


class Client:
    def __init__(self, address):
        self.address, self.port, self.path = address, urlsplit(address).port, urlsplit(address).path

    def send(self, path, method="GET", body=None, **headers):
        """The status and the body. The path is taken as it is."""
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=120)) as connection:
            connection.request(method, path, body, {name.replace("_", "-"): text for name, text in headers.items()})
            answer = connection.getresponse()
            return answer.status, answer.read()

    def get(self, route, **query):
        status, body = self.send(f"{self.path}{route}?{urlencode(query)}")
        assert status == 200, body
        return body

    def json(self, route, **query):
        return json.loads(self.get(route, **query))

    def post(self, decision, **headers):
        headers = {"Content_Type": "application/json"} | headers
        return self.send(f"{self.path}review", "POST", json.dumps(decision), **headers)

    def cells(self, layer, stride=1):
        """The values of all its tiles, and the reasons for those that are unread."""
        inputs = self.json("inputs")
        edge, asked = inputs["edge"], {"layer": layer, "stride": stride, "opening": inputs["opening"]}
        rows, columns = -(-np.array(inputs["shape"]) // (edge * stride))
        body, size = self.get("tiles", **asked, top=0, bottom=rows, left=0, right=columns), 4 * rows * columns * edge**2
        return np.frombuffer(body[:size], "<f4").reshape(rows * edge, -1), json.loads(body[size:])["unread"]


@contextlib.contextmanager
def serving(folder):
    server, loop, done = Server(lambda: viewing_of(folder), 0), asyncio.new_event_loop(), asyncio.Event()
    thread = threading.Thread(target=loop.run_until_complete, args=(server.serve(done),))
    thread.start()
    try:
        yield Client(server.address)
    finally:
        loop.call_soon_threadsafe(done.set)
        thread.join()
        loop.close()
