"""The routes. Changes answer at once with an update, which is then followed under /v1/updates."""

import asyncio
from typing import Annotated, Any

from fastapi import FastAPI, HTTPException, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException as RoutingError

from controller.api import map_data, page, reports
from controller.api.bodies import Body, Route
from controller.api.events import Events
from controller.api.gauges import Gauges
from controller.api.guard import Guard
from controller.api.reports import Rows
from controller.api.tables import add_tables
from controller.api.trace import add_trace
from controller.api.updates import add_updates
from controller.core import Controller
from controller.entries.tables import Tables
from controller.plan.files import update_from_json
from controller.update.intent import Options
from controller.update.rebalance import DEADLINE
from controller.update.report import Job
from topo.errors import HitlessError, InputError, brief
from topo.formats.inventory import inventory_from_json
from topo.inventory import Inventory


class Change(Body):
    scheduler: str = "auto"
    per_packet: bool = False
    dry_run: bool = Field(False, description="Plan and verify, but change nothing.")
    allow_congestion: bool = Field(False, description="Go ahead where the new paths are too narrow.")
    own_plan: bool = Field(False, description="Change nothing, and give in `details.update` what is to be planned.")

    @property
    def options(self) -> Options:
        return Options(self.scheduler, self.per_packet, self.dry_run, self.allow_congestion, self.own_plan)


class Release(Change):
    src: str = Field(description="A host's name or address.")
    dst: str
    match: str | None = Field(None, description="One class of their traffic, such as tcp:5201, vlan:10 or ipv6.")


class Move(Release):
    keep: bool = Field(False, description="The path outlives idleness, rebalancing and failures, until a release.")
    via: list[str] | None = Field(
        None, max_length=10_000, fail_fast=True, description="The new path; the hosts' own switches may be left out."
    )
    through: list[str] = Field(
        [], max_length=64, fail_fast=True, description="Switches that each packet must pass, in this order."
    )


class Drain(Change):
    switches: list[str] = Field(fail_fast=True, description="One switch, or the two ends of a link.")


class Apply(Change):
    update: dict[str, Any] = Field(description="The content of an update file.")


class Rebalance(Change):
    deadline: float = Field(DEADLINE, gt=0, description="In seconds.")
    max_moves: int | None = Field(None, ge=0)


class Error(BaseModel):
    error: str


def make_app(controller: Controller, events: Events, token: str | None) -> FastAPI:
    app = _bare_app(token)
    _add_reports(app, controller, events)
    _add_changes(app, controller)
    add_updates(app, controller)
    add_tables(app, controller.tables, controller.state.inventory)
    add_trace(app, controller.tables, controller.state.inventory, controller)
    page.add_page(app)
    map_data.add_map_data(app, controller)
    return app


def make_tables_app(tables: Tables, inventory: Inventory, remark: str, token: str | None) -> FastAPI:
    """For switches whose program is not built on Hitless's. All other routes answer with `remark`."""
    app = _bare_app(token)
    add_tables(app, tables, inventory)
    add_trace(app, tables, inventory)

    @app.get("/health")
    async def health() -> dict[str, Any]:
        switches = dict.fromkeys(("up", "listed"), len(inventory.switches))
        return {"ready": True, "switches": switches, "links": {"up": 0, "listed": 0}, "store": "ok", "faults": []}

    @app.api_route("/{rest:path}", methods=["GET", "POST"], include_in_schema=False)
    async def left_alone() -> None:
        raise HitlessError(remark)

    return app


def _bare_app(token: str | None) -> FastAPI:
    # The interactive documentation would load scripts from elsewhere.
    app = FastAPI(
        title="Hitless",
        version="1",
        openapi_url="/v1/openapi.json",
        docs_url=None,
        redoc_url=None,
        responses={"4XX": {"model": Error, "description": "Bad input (400), or a refusal."}},
    )
    app.router.route_class, app.state.large_body = Route, asyncio.Lock()
    app.add_middleware(Guard, token=token)
    _add_errors(app)
    return app


def _add_errors(app: FastAPI) -> None:
    @app.exception_handler(HitlessError)
    async def refused(_: Request, error: HitlessError) -> Response:
        return JSONResponse({"error": str(error)}, 400 if isinstance(error, InputError) else 409)

    @app.exception_handler(RequestValidationError)
    async def invalid(_: Request, error: RequestValidationError) -> Response:
        faults = (f"{'.'.join(map(str, fault['loc'][1:])) or 'body'}: {fault['msg']}" for fault in error.errors()[:5])
        return JSONResponse({"error": brief("; ".join(faults))}, 400)

    @app.exception_handler(RoutingError)
    async def absent(_: Request, error: RoutingError) -> Response:
        return JSONResponse({"error": brief(error.detail)}, error.status_code)


def _add_reports(app: FastAPI, controller: Controller, events: Events) -> None:
    controller.metrics.registry.register(Gauges(controller))

    @app.get("/health", responses={503: {"description": "Not all that the inventory lists is up."}})
    async def health(response: Response) -> dict[str, Any]:
        """Status 200 if all that the inventory lists is up, and `faults` names no part of the controller that keeps
        failing; otherwise 503. `store` is `ok`, `unavailable` or `full`, and does not change the status.
        """
        report = reports.health(controller)
        response.status_code = 200 if report["ready"] else 503
        return report

    @app.get("/metrics", response_class=Response)
    async def metrics() -> Response:
        """The metrics, for Prometheus."""
        return Response(generate_latest(controller.metrics.registry), media_type=CONTENT_TYPE_LATEST)

    @app.get("/v1/switches")
    async def switches() -> Rows:
        """What `hitless show switches --json` prints."""
        await controller.stats.refresh_drops()
        return reports.switches(controller)

    @app.get("/v1/links")
    async def links() -> Rows:
        """What `hitless show links --json` prints."""
        return reports.links(controller)

    @app.get("/v1/hosts")
    async def hosts() -> Rows:
        """What `hitless show hosts --json` prints."""
        return reports.hosts(controller)

    @app.get("/v1/flows")
    async def flows() -> Rows:
        """What `hitless show flows --json` prints."""
        return reports.flows(controller)

    @app.get("/v1/events")
    async def recent_events(after: int = 0) -> Rows:
        """Recent log messages whose `id` is above `after`."""
        return [event for event in list(events.recent) if event["id"] > after]

    @app.get("/v1/updates")
    async def updates() -> Rows:
        """What `hitless show updates --json` prints."""
        return controller.history.all()

    @app.get("/v1/updates/{id}")
    async def update(id: str, wait: Annotated[float, Query(ge=0, le=60)] = 0) -> Job:
        """One update with its plan, as soon as it has ended or after `wait` seconds."""
        try:
            if job := await controller.history.get(id, wait):
                return job
        except asyncio.CancelledError:  # by the server as it stops, which would log that with a traceback
            raise HitlessError(f"the controller is stopping, and update {id} has not ended yet") from None
        raise HTTPException(404, f"there is no update {id}")


def _add_changes(app: FastAPI, controller: Controller) -> None:
    @app.post("/v1/move", status_code=202)
    async def move(order: Move) -> Job:
        """Moves a flow. It needs `via` or `through`, or both, and each is a list of switches."""
        return controller.commands.move(
            order.src, order.dst, order.via, order.options, order.keep, order.through, order.match
        )

    @app.post("/v1/release", status_code=202)
    async def release(order: Release) -> Job:
        """Lets go of a kept flow, or rejoins a class."""
        return controller.commands.release(order.src, order.dst, order.options, order.match)

    @app.post("/v1/drain", status_code=202)
    async def drain(order: Drain) -> Job:
        """Drains one switch, or the link between two."""
        return controller.commands.drain(order.switches, order.options)

    @app.post("/v1/undrain", status_code=202)
    async def undrain(order: Drain) -> Job:
        """Ends a drain."""
        return controller.commands.undrain(order.switches, order.options)

    @app.post("/v1/apply", status_code=202)
    async def apply(order: Apply) -> Job:
        """Carries out `update`, which is the content of an update file."""
        return controller.commands.apply(await asyncio.to_thread(update_from_json, order.update), order.options)

    @app.post("/v1/inventory")
    async def relist(inventory: dict[str, Any]) -> Rows:
        """Takes links' rates and delays, and hosts' names, from an inventory's content, and answers with the links.
        New switches and ports need a restart.
        """
        controller.discovery.relist(inventory_from_json(inventory))
        return reports.links(controller)

    @app.post("/v1/rebalance", status_code=202)
    async def rebalance(order: Rebalance) -> Job:
        """Reroutes flows by their measured load. `deadline` is in seconds."""
        return controller.rebalancer.submit(order.options, order.deadline, order.max_moves)
