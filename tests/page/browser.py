"""A network in memory, its controller, and headless Chromium on the map."""

import contextlib
import os
import shutil
from dataclasses import dataclass, field
from typing import Any

import pytest

from controller.api import server
from controller.cli.trials import controlled
from controller.settings import Settings
from topo.lab import open_network
from topo.wiring import wire

TIMEOUT_MS = 20_000
# The page looks more often than once a second, so that the tests spend less time waiting for it.
HURRY = "{ const later = setTimeout; window.setTimeout = (call, ms) => later(call, ms === 1000 ? 200 : ms); }"
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@dataclass
class Lab:
    net: Any
    controller: Any
    url: str

    async def installed(self):
        """A first ping is relayed, and may be answered before its flows are installed."""
        installer = self.controller.installer
        await installer.finished(list(installer.running))


@contextlib.asynccontextmanager
async def served(topology, token=None):
    # A browser that starts on a busy machine can hold up the loop for longer than links may usually be silent.
    settings = Settings(heartbeat_interval=0.5, poll_interval=0.3)
    async with open_network(wire(topology), "memory") as net, controlled(net, settings) as controller:
        with server.bind("127.0.0.1", 0, token) as listener:
            async with server.serve(controller, listener, token):
                yield Lab(net, controller, f"http://127.0.0.1:{listener.getsockname()[1]}")


@dataclass
class Tab:
    page: Any
    expect: Any
    requests: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)  # exceptions, and what the content security policy blocked

    def link(self, a, b):
        return self.page.locator(f'.link[data-a="{a}"][data-b="{b}"], .link[data-a="{b}"][data-b="{a}"]')

    def switch(self, name):
        return self.page.locator(f'.switch[data-name="{name}"]')

    async def centre(self, shape):
        await self.expect(shape).to_be_attached()
        await self.page.evaluate("new Promise(requestAnimationFrame)")  # shapes are placed at the next frame
        box = await shape.bounding_box()
        return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

    async def click(self, shape):
        """With the mouse, since a level line has no area, and so does not count as visible."""
        await self.page.mouse.click(*await self.centre(shape))

    async def press(self, name):
        await self.page.get_by_role("button", name=name, exact=True).click()


@contextlib.asynccontextmanager
async def browser_tab(**context):
    """Every test that uses it also shows that the page raised nothing and broke no rule of its own policy."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("chromium is not on PATH")
    driver = pytest.importorskip("playwright.async_api", reason="playwright is not installed")
    driver.expect.set_options(timeout=TIMEOUT_MS)
    async with driver.async_playwright() as playwright:
        # Chromium cannot use its sandbox as root.
        browser = await playwright.chromium.launch(
            executable_path=chromium, args=QUIET, chromium_sandbox=os.geteuid() != 0
        )
        try:
            tab = Tab(await browser.new_page(**context), driver.expect)
            await tab.page.add_init_script(HURRY)
            tab.page.set_default_timeout(TIMEOUT_MS)
            tab.page.on("request", lambda request: tab.requests.append(request.url))
            tab.page.on("pageerror", lambda error: tab.faults.append(str(error)))
            tab.page.on("console", lambda line: _note(tab, line))
            yield tab
            assert tab.faults == []
        finally:
            await browser.close()


def _note(tab, line):
    if line.type == "error" and not line.text.startswith("Failed to load resource"):
        tab.faults.append(line.text)
