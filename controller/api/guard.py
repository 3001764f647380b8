"""Who may ask what. Without a token the API is for this machine's own programs, and its own page."""

import hmac
import ipaddress
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

MAX_BODY_BYTES = 16 << 20
OPEN_PREFIXES = ("/page/", "/health")  # the page's files hold nothing of the network, and ask for the token


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class Guard:
    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app = app
        self._token = token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = self._refusal(scope) if scope["type"] == "http" else None
        app = JSONResponse({"error": refusal[1]}, refusal[0]) if refusal else self._app
        await app(scope, receive, send)

    def _refusal(self, scope: Scope) -> tuple[int, str] | None:
        headers = Headers(scope=scope)
        host = headers.get("host", "")
        if self._token is None:
            # A page elsewhere can point its own name at 127.0.0.1, but it cannot hide that name.
            if not is_loopback(_hostname(host)):
                return 403, "without a token, the API answers only to localhost and loopback addresses"
        elif scope["path"] != "/" and not scope["path"].startswith(OPEN_PREFIXES):
            given = headers.get("authorization", "").encode("latin-1")
            if not hmac.compare_digest(given, f"Bearer {self._token}".encode()):
                return 401, "this controller needs its token: set HITLESS_TOKEN"
        if scope["method"] in ("GET", "HEAD"):
            return None
        if headers.get("origin", f"http://{host}").partition("://")[2] != host:
            return 403, "a page of another origin may not change the network"
        if headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
            return 415, "send JSON, with Content-Type: application/json"
        length = headers.get("content-length", "")
        if "transfer-encoding" in headers or not length.isdecimal():
            return 411, "send a Content-Length"
        if int(length) > MAX_BODY_BYTES:
            return 413, f"a request may have at most {MAX_BODY_BYTES >> 20} MB"
        return None


def _hostname(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""
