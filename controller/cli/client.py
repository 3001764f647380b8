"""Asks a running controller."""

import http.client
import json
import os
from typing import Annotated, Any
from urllib.parse import quote, urlsplit

import typer

from topo.errors import HitlessError, InputError

DEFAULT_API = "127.0.0.1:8420"
ApiOption = Annotated[
    str, typer.Option(envvar="HITLESS_API", metavar="HOST:PORT", help="The controller's API is at this address.")
]


def split_address(address: str) -> tuple[str, int]:
    """HOST:PORT, a URL, or a port alone."""
    try:
        parts = urlsplit(f"//:{address}" if address.isdecimal() else address if "//" in address else f"//{address}")
        if parts.port is not None and parts.scheme in ("", "http"):
            return parts.hostname or "127.0.0.1", parts.port
    except ValueError:
        pass
    raise InputError(f"{address!r} is not an address such as {DEFAULT_API}")


class Api:
    def __init__(self, address: str) -> None:
        self.address = address
        self._target = split_address(address)

    def get(self, path: str) -> Any:
        return self._request("GET", path, None)

    def post(self, path: str, body: object) -> Any:
        try:
            text = json.dumps(body)
        except (TypeError, ValueError) as error:
            raise InputError(f"an argument cannot be sent to the controller: {error}") from None
        return self._request("POST", path, text.encode())

    def wait(self, update: dict[str, Any], seconds: float) -> Any:
        return self.get(f"/v1/updates/{quote(update['id'], safe='')}?wait={seconds}")

    def _request(self, method: str, path: str, body: bytes | None) -> Any:
        headers = {"Content-Type": "application/json"}
        if token := os.environ.get("HITLESS_TOKEN"):
            headers["Authorization"] = f"Bearer {token}".encode().decode("latin-1")  # so that UTF-8 is sent
        connection = http.client.HTTPConnection(*self._target, timeout=90)
        try:
            connection.request(method, path, body, headers)
            response = connection.getresponse()
            status, answer = response.status, json.loads(response.read())
        except ConnectionRefusedError:
            raise HitlessError(
                f"no controller listens at {self.address}; start `hitless run` or `hitless lab`, or set HITLESS_API"
            ) from None
        except (OSError, http.client.HTTPException, ValueError) as error:
            raise HitlessError(f"no proper answer from a controller at {self.address}: {error}") from None
        finally:
            connection.close()
        if status >= 400 and isinstance(answer, dict) and "error" in answer:
            raise (InputError if status in (400, 413) else HitlessError)(answer["error"])
        if status >= 400 and path != "/health":
            raise HitlessError(f"what listens at {self.address} answers {status}; is it Hitless?")
        return answer
