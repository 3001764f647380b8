"""The routes that belong to one update: its timeline, and the plan that a caller's own scheduler has made for it."""

import asyncio
from typing import Any

from fastapi import FastAPI, HTTPException
from pydantic import Field

from controller.api.bodies import Body
from controller.core import Controller
from controller.plan.files import plan_from_json
from controller.update.report import Job


class OwnPlan(Body):
    plan: dict[str, Any] = Field(description="The content of a plan file.")
    dry_run: bool = Field(False, description="Verify it, but change nothing.")


def add_updates(app: FastAPI, controller: Controller) -> None:
    async def find(id: str) -> Job:
        if job := await controller.history.get(id):
            return job
        raise HTTPException(404, f"there is no update {id}")

    @app.get("/v1/updates/{id}/timeline")
    async def timeline(id: str) -> dict[str, Any]:
        """What has happened to each flow of the update, in seconds since that began."""
        return controller.history.timeline(await find(id))

    @app.post("/v1/updates/{id}/plan", status_code=202)
    async def own_plan(id: str, order: OwnPlan) -> Job:
        """Verifies and runs a plan for the `details.update` of a change that was ordered with `own_plan`."""
        asked = await find(id)
        return controller.engine.answer(asked, await asyncio.to_thread(plan_from_json, order.plan), order.dry_run)
