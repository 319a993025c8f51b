"""The page's server: Starlette, run by Uvicorn. It only reads, and has no login."""

import contextlib
import ipaddress
import socket
import threading
from collections.abc import Callable, Collection, Iterator

import uvicorn
from starlette.applications import Starlette
from starlette.middleware.gzip import GZipMiddleware
from starlette.requests import Request
from starlette.responses import HTMLResponse, PlainTextResponse, Response
from starlette.routing import Route

from jaxdrift.report.page import as_json, html, library
from jaxdrift.services.checkpoints import Checkpoints

KINDS = "streams", "incident", "stream", "model"
HEADERS = {"X-Content-Type-Options": "nosniff", "X-Frame-Options": "DENY", "Cache-Control": "no-store"}


def _as_address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host.strip("[]"))
    except ValueError:
        return None


def is_own(header: str, names: Collection[str], wide: bool) -> bool:
    """Whether a request's Host header names this server.

    Another site can point a name of its own at this machine, and then read the page through a visitor's browser. It
    cannot do so with an address in figures.
    """
    host = header.lower()
    host = host.rpartition(":")[0] if ":" in host.rpartition("]")[2] else host
    address = _as_address(host)
    return (
        host.removesuffix(".") in names if address is None else wide or address.is_loopback or host in names
    )


def application(checkpoints: Checkpoints, names: Collection[str], wide: bool) -> GZipMiddleware:
    shell = html("jaxdrift")

    def guarded(answer: Callable[[Request], Response]) -> Callable[[Request], Response]:
        def checked(request: Request) -> Response:
            if not is_own(request.headers.get("host", ""), names, wide):
                return PlainTextResponse(
                    "This server does not answer to that name; see --allow-host.", 400, HEADERS
                )
            return answer(request)

        return checked

    def script(request: Request) -> Response:
        headers = HEADERS | {"Content-Encoding": "gzip", "Cache-Control": "max-age=3600"}
        return Response(library(), 200, headers, "text/javascript")

    def api(request: Request) -> Response:
        kind, query = request.path_params["kind"], request.query_params
        if kind == "overview":
            found = None if query.get("unless") == checkpoints.version else checkpoints.overview()
        elif kind in KINDS and query.get("in") in checkpoints.by_name:
            found = checkpoints.by_name[query["in"]].document(kind, query.get("key", ""))
        else:
            return PlainTextResponse("Not found.", 404, HEADERS)
        return Response(as_json(found), 200, HEADERS, "application/json")

    routes = {"/": lambda _: HTMLResponse(shell, 200, HEADERS), "/plotly.js": script, "/api/{kind}": api}
    app = Starlette(routes=[Route(path, guarded(answer)) for path, answer in routes.items()])
    return GZipMiddleware(app, compresslevel=1)


@contextlib.contextmanager
def listening(host: str, port: int) -> Iterator[socket.socket]:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host.strip("[]"), port), family=family)
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]
        raise ValueError(f"cannot listen on {host}, port {port}: {cause}; see --host and --port") from None
    with listener:
        yield listener


def is_wide(listener: socket.socket) -> bool:
    """Whether other machines may reach it."""
    return not ipaddress.ip_address(listener.getsockname()[0].partition("%")[0]).is_loopback


def serve(checkpoints: Checkpoints, listener: socket.socket, names: Collection[str]) -> None:
    """Until a signal stops it. It answers to `names`, to localhost, and if it is wide to this machine's own name."""
    wide = is_wide(listener)
    own = {name.lower() for name in ("localhost", *names, *[socket.gethostname()] * wide)}
    config = uvicorn.Config(
        application(checkpoints, own, wide), log_level="warning", lifespan="off", proxy_headers=False
    )
    stop = threading.Event()
    threading.Thread(target=checkpoints.follow, args=[stop], daemon=True).start()
    try:
        uvicorn.Server(config).run([listener])
    finally:
        stop.set()
