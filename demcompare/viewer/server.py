"""The viewer's server. It runs on the user's machine beside other users and other sites, so it trusts no request.

It listens on 127.0.0.1. A request needs the token, which only the printed address has, and the server's own name as
`Host`, which a site that points its name here lacks. No path is ever taken for a file.
"""

from __future__ import annotations

import asyncio
import hmac
import json
import math
import secrets
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from http import HTTPStatus
from typing import Annotated, Any, Literal, TypeVar

import pydantic
from tornado import httpserver, netutil, web

from demcompare.errors import Failure, InputError
from demcompare.geo.window import Window
from demcompare.viewer.cells import STRIDES, Cells
from demcompare.viewer.reviewing import Reviewing
from demcompare.viewer.viewing import Viewing
from demcompare.workflows.accept.review_file import Decision

Value = TypeVar("Value")

_HOST = "127.0.0.1"
_MOST_BODY_BYTES, _MOST_HEADER_BYTES = 1 << 16, 1 << 16
_FARTHEST = 1e10
"""No coordinate on Earth is larger, in any unit."""
_SECONDS_FOR_NOTICES = 3
"""The page waits so long for the inputs to open. If they take longer, it asks for their notices itself."""
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_Coordinate = Annotated[float, pydantic.Field(ge=-_FARTHEST, le=_FARTHEST)]


class Server:
    def __init__(self, load: Callable[[], Viewing], port: int) -> None:
        """Loads the result, and takes the port: any free one for 0."""
        self._load, self.viewing, self.token = load, load(), secrets.token_urlsafe(24)
        try:
            self._sockets = netutil.bind_sockets(port, _HOST)
        except OSError as error:
            message = f"Port {port} cannot be used ({error.strerror}). Give another with --port, or leave that out."
            raise InputError(message, code="bad-option") from error
        port = self._sockets[0].getsockname()[1]
        self.address = f"http://{_HOST}:{port}/{self.token}/"
        self.hosts = {f"{_HOST}:{port}", f"localhost:{port}"}
        # One thread reads, so that all requests share its decoded chunks. A decision never waits for it.
        self._reading = ThreadPoolExecutor(1, "demcompare-view")

    async def serve(self, until: asyncio.Event | None = None) -> None:
        routes = {"": _Page, "inputs": _Inputs, "tiles": _Tiles, "cell": _Cell, "profile": _Profile}
        routes |= {"review": _Review, "findings": _Findings, "outline": _Outline}
        application = web.Application(
            [(f"/[^/]+/{path}", handler, {"server": self}) for path, handler in routes.items()],
            default_handler_class=_Unknown,
            default_handler_args={"server": self},
            # A log would hold the token.
            log_function=lambda handler: None,
        )
        server = httpserver.HTTPServer(application, max_body_size=_MOST_BODY_BYTES, max_header_size=_MOST_HEADER_BYTES)
        server.add_sockets(self._sockets)
        self._reading.submit(self.viewing.refresh)
        try:
            await (until or asyncio.Event()).wait()
        finally:
            server.stop()
            await server.close_all_connections()
            await self.reading(lambda: self.viewing.close())
            self._reading.shutdown(cancel_futures=True)

    def reading(self, work: Callable[[], Value]) -> asyncio.Future[Value]:
        return asyncio.wrap_future(self._reading.submit(work))

    async def follow_the_folder(self) -> None:
        if await asyncio.to_thread(lambda: self.viewing.is_replaced):
            await self.reading(self._load_again)

    def _load_again(self) -> None:
        later = self._load()
        self.viewing.close()
        self.viewing = later


class _Refused(web.HTTPError):
    def __init__(self, status: HTTPStatus, message: str) -> None:
        super().__init__(status)
        self.said = message


class _Handler(web.RequestHandler):
    def initialize(self, server: Server) -> None:
        self.server = server

    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def compute_etag(self) -> None:
        return None

    def prepare(self) -> None:
        headers, token = self.request.headers, self.request.path.removeprefix("/").partition("/")[0]
        host = headers.get("Host", "").lower()
        if host not in self.server.hosts or not hmac.compare_digest(token.encode(), self.server.token.encode()):
            raise _Refused(HTTPStatus.FORBIDDEN, "Open the whole address that demcompare view printed.")
        # A link on another site may lead to the page, and to nothing else.
        site = "none" if isinstance(self, _Page) else headers.get("Sec-Fetch-Site", "none")
        if site not in ("same-origin", "none") or headers.get("Origin", f"http://{host}") != f"http://{host}":
            raise _Refused(HTTPStatus.FORBIDDEN, "Only the viewer's own page may ask this.")

    def answer(self, content: object) -> None:
        self.set_header("Content-Type", "application/json")
        self.write(json.dumps(content, allow_nan=False, separators=(",", ":")))

    def write_error(self, status_code: int, **kwargs: Any) -> None:
        error = kwargs.get("exc_info", (None, None))[1]
        if isinstance(error, Failure):
            self.set_status(HTTPStatus.CONFLICT)
        said = str(error) if isinstance(error, Failure) else getattr(error, "said", HTTPStatus(status_code).phrase)
        self.answer({"error": said})

    def log_exception(self, typ: Any, value: BaseException | None, tb: Any) -> None:
        """The page tells what a user can act on. Only a fault of the program is printed."""
        if not isinstance(value, Failure | web.HTTPError):
            super().log_exception(typ, value, tb)

    def number(self, name: str) -> float:
        try:
            number = float(self.get_query_argument(name, ""))
        except ValueError:
            number = math.nan
        if not abs(number) <= _FARTHEST:
            raise _Refused(HTTPStatus.BAD_REQUEST, f"Give {name} as a number.")
        return number

    async def from_cells(self, ask: Callable[[Cells], Value], *, fresh: bool = False) -> Value:
        def read() -> Value:
            viewing = self.server.viewing
            if fresh or viewing.cells is None:
                viewing.refresh()
            if viewing.cells is None or not viewing.cells.models:
                raise InputError(" ".join(viewing.notices) or "This result has no model.")
            return ask(viewing.cells)

        return await self.server.reading(read)

    @property
    def reviewing(self) -> Reviewing:
        if self.server.viewing.reviewing is None:
            raise _Refused(HTTPStatus.NOT_FOUND, "Only a result of accept has a review.")
        return self.server.viewing.reviewing


class _Unknown(_Handler):
    def prepare(self) -> None:
        super().prepare()
        raise web.HTTPError(HTTPStatus.NOT_FOUND)


class _Page(_Handler):
    async def get(self) -> None:
        await self.server.follow_the_folder()
        await asyncio.wait([self.server.reading(lambda: self.server.viewing.refresh())], timeout=_SECONDS_FOR_NOTICES)
        self.write(await asyncio.to_thread(self.server.viewing.page))


class _Inputs(_Handler):
    async def get(self) -> None:
        def described() -> dict[str, Any]:
            viewing = self.server.viewing
            viewing.refresh()
            result = "" if viewing.is_replaced else viewing.result._folder.digest
            state = {"result": result, "opening": viewing.opening, "notices": viewing.notices}
            return state | (viewing.cells.described() if viewing.cells else {})

        self.answer(await self.server.reading(described))


class _Tiles(_Handler):
    async def get(self) -> None:
        layer, opening = map(self.get_query_argument, ("layer", "opening"))
        stride, tiles = int(self.number("stride")), Window(*(int(self.number(side)) for side in Window._fields))

        def read(cells: Cells) -> Any:
            if opening != self.server.viewing.opening:
                raise _Refused(HTTPStatus.CONFLICT, "The inputs have changed, and were opened again.")
            is_known = layer in cells.costs and stride in STRIDES and tiles.cells > 0
            if not (is_known and tiles == tiles.clipped(cells.all_tiles(stride))):
                raise _Refused(HTTPStatus.NOT_FOUND, "The map has no such tile.")
            if not cells.may_read(layer, stride, tiles.cells):
                raise _Refused(HTTPStatus.BAD_REQUEST, "Those tiles have too many cells. Zoom in.")
            return cells.tiles(layer, stride, tiles)

        values, about = await self.from_cells(read)
        self.set_header("Content-Type", "application/octet-stream")
        # The values come first, so that they lie on the boundaries that a typed array needs.
        body = b"".join([values.data, json.dumps(about).encode()])
        # Sent apart from the headers, it is not copied again.
        self.set_header("Content-Length", len(body))
        self.flush()
        self.write(body)


class _Cell(_Handler):
    async def get(self) -> None:
        x, y = self.number("x"), self.number("y")
        self.answer(await self.from_cells(lambda cells: cells.cell(x, y), fresh=True))


class _Profile(_Handler):
    async def get(self) -> None:
        start, end = ((self.number(f"x{number}"), self.number(f"y{number}")) for number in (1, 2))
        self.answer(await self.from_cells(lambda cells: cells.profile(start, end), fresh=True))


class _Posted(pydantic.BaseModel, extra="forbid", strict=True):
    id: Annotated[str, pydantic.Field(max_length=100)] = ""
    decision: Literal["dismiss", "confirm", ""]
    by: Annotated[str, pydantic.Field(max_length=200)] = ""
    reason: Annotated[str, pydantic.Field(max_length=4000)] = ""
    x: _Coordinate | None = None
    y: _Coordinate | None = None


class _Review(_Handler):
    async def get(self) -> None:
        self.answer(await asyncio.to_thread(self.reviewing.described))

    async def post(self) -> None:
        reviewing = self.reviewing
        # No form can send this type, and no other site's script may without asking first.
        if self.request.headers.get("Content-Type", "").partition(";")[0] != "application/json":
            raise _Refused(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, "A decision is sent as application/json.")
        try:
            posted = _Posted.model_validate_json(self.request.body)
        except pydantic.ValidationError as error:
            fault = error.errors()[0]
            raise _Refused(HTTPStatus.BAD_REQUEST, ": ".join([*map(str, fault["loc"]), fault["msg"]])) from error
        await asyncio.to_thread(reviewing.decide, Decision(**posted.model_dump()))
        self.answer(await asyncio.to_thread(reviewing.decisions))


class _Findings(_Handler):
    async def get(self) -> None:
        self.answer(await asyncio.to_thread(self.reviewing.further, max(int(self.number("start")), 0)))


class _Outline(_Handler):
    async def get(self) -> None:
        self.answer({"lines": await asyncio.to_thread(self.reviewing.outline, self.get_query_argument("id"))})
