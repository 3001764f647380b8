"""`hitless.connect`."""

import os

from controller.apps.client import Client
from controller.cli.client import DEFAULT_API, Api


def connect(api: str | None = None) -> Client:
    """A client of the controller at HOST:PORT. Like the commands, it reads HITLESS_API and HITLESS_TOKEN."""
    requests = Api(api or os.environ.get("HITLESS_API") or DEFAULT_API)
    requests.get("/v1/switches")  # so that a wrong address or token is reported here
    return Client(requests)
