"""The map, used as a person uses it."""

import asyncio
import re
from dataclasses import replace
from itertools import pairwise

from tests.overload import assert_unharmed
from tests.page.browser import browser_tab, served
from topo.formats import load_topology
from topo.graph import Link, Switch, Topology
from topo.lab import Stream

HOSTILE = [
    '<img src=x onerror="document.title=1">',
    "</title><script>document.title=1</script>",
    "__proto__",
    "a&at=b#'ש",
]


def has_class(name):
    return re.compile(rf"\b{name}\b")


def paths(lab):
    state = lab.controller.state
    return {state.flow_label(key): flow.path for key, flow in state.flows.items()}


async def test_a_link_is_drained_through_the_map_and_its_flows_move():
    async with browser_tab() as tab, served(load_topology("ring:5")) as lab:
        page, expect, link = tab.page, tab.expect, tab.link("s1", "s2")
        assert await lab.net.ping("h1", "h2")
        await lab.installed()
        traffic = await lab.net.start_traffic([Stream("h1", "h2", 50)])
        await page.goto(lab.url)
        await expect(page.locator("#counts span")).to_have_text(["5 switches", "5 links", "5 hosts", "2 flows"])
        await expect(link).to_have_class(has_class("used"))
        await expect(tab.link("s3", "s4")).to_have_class(has_class("idle"))
        await page.locator("#flows .row", has_text="h1 → h2").click()
        await expect(page.locator("#flows .now")).to_have_text("s1 → s2")
        await expect(page.locator("#arrows path")).to_have_count(1)
        before = paths(lab)

        await tab.click(link)
        await tab.press("Preview drain")
        await expect(page.locator("#update .summary")).to_contain_text("2 flows would move")
        await expect(page.locator("#update .row", has_text="h1>h2")).to_contain_text("s1 → s5 → s4 → s3 → s2")
        await expect(page.locator(".step.landed")).to_have_count(0)
        assert paths(lab) == before and not lab.controller.state.drains

        await tab.press("Confirm drain")
        await expect(page.locator("#update .summary")).to_contain_text("2 flows moved")
        await expect(page.locator(".step.landed")).to_have_count(lab.controller.history.all()[-1]["steps"])
        await expect(link).to_have_class(has_class("drained"))
        await expect(tab.link("s3", "s4")).to_have_class(has_class("used"))
        await expect(page.locator("#chosen .now")).to_have_text("s1 → s5 → s4 → s3 → s2")
        await expect(page.locator("#arrows path")).to_have_count(4)
        assert paths(lab)["h1>h2"] == ("s1", "s5", "s4", "s3", "s2")

        await tab.click(tab.link("s3", "s4"))
        await tab.press("Preview drain")
        await expect(page.locator("#update .bad")).to_contain_text("would cut off")
        await expect(page.get_by_role("button", name="Confirm")).to_have_count(0)

        await tab.click(link)
        await tab.press("Preview undrain")
        await tab.press("Confirm undrain")
        await expect(link).to_have_class(has_class("used"))
        await expect(page.locator("#update .summary")).to_contain_text("2 flows moved")
        assert paths(lab) == before
        (tally,) = await traffic.stop()
        assert tally.received
        assert_unharmed(tally)
        assert [url for url in tab.requests if not url.startswith(f"{lab.url}/")] == []


async def test_steps_and_failures_show_as_they_happen():
    async with browser_tab() as tab, served(load_topology("ring:4")) as lab:
        page, expect = tab.page, tab.expect
        assert await lab.net.ping("h1", "h2")
        await lab.installed()
        await page.goto(lab.url)
        await expect(tab.link("s1", "s2")).to_be_attached()

        # Steps land in milliseconds, so each is let through by hand.
        turns, gate = lab.controller.turns, asyncio.Semaphore(0)

        def gated(function):
            async def wait_and_call(*arguments):
                await gate.acquire()
                return await function(*arguments)

            return wait_and_call

        turns.land, turns.turn = gated(turns.land), gated(turns.turn)
        await page.request.post(f"{lab.url}/v1/move", data={"src": "h1", "dst": "h2", "via": ["s4", "s3"]})
        await expect(page.locator(".step.landing")).to_have_text("1")
        await expect(page.locator(".switch.written title")).to_have_text(["s3: up", "s4: up"])
        gate.release()
        await expect(page.locator(".step.landing")).to_have_text("2")
        await expect(page.locator(".step.landed")).to_have_text("1")
        del turns.land, turns.turn
        gate.release()
        await expect(page.locator("#update .summary")).to_contain_text("1 flow moved")

        await lab.net.set_link("s3", "s4", False)
        await expect(tab.link("s3", "s4")).to_have_class(has_class("down"))
        await expect(page.locator("#events .warning")).to_contain_text(["link s3-s4 is down"])
        await expect(page.locator("#update h2")).to_have_text("repair round s3-s4")
        await lab.net.stop_switch("s4")
        await expect(tab.switch("s4")).to_have_class(has_class("down"))
        await expect(page.locator("#counts")).to_contain_text("3 of 4 switches up")


async def test_names_stay_text():
    switches = {name: Switch(name, domain=HOSTILE[0]) for name in HOSTILE}
    topology = Topology("odd", switches, [Link(a, b) for a, b in pairwise([*HOSTILE, HOSTILE[0]])])

    async with browser_tab() as tab, served(topology) as lab:
        page, expect = tab.page, tab.expect
        names = lab.controller.state.names
        names |= zip(list(names), HOSTILE, strict=True)
        assert await lab.net.pingall() == []
        await page.goto(lab.url)
        await expect(page.locator("#legend")).to_contain_text(HOSTILE[0])
        for index, name in enumerate(HOSTILE):
            await tab.click(page.locator(".switch[transform]").nth(index))
            await expect(page.locator("#place h2")).to_have_text(name)
            await expect(page.locator("#place dt:text-is('Hosts') + dd")).to_have_text(name)
        await tab.press("Preview drain")
        await tab.press("Confirm drain")
        await expect(page.locator("#updates .row")).to_contain_text([f"drain {HOSTILE[-1]}done"])
        assert list(lab.controller.state.drains) == [(HOSTILE[-1],)]
        assert (await page.locator("img").count(), await page.locator("script").count()) == (1, 1)
        assert await page.title() == "Hitless"
        assert [url for url in tab.requests if not url.startswith(f"{lab.url}/")] == []


async def test_the_token_is_asked_for_and_a_hidden_tab_asks_nothing():
    async with browser_tab() as tab, served(load_topology("ring:3"), token="sésame") as lab:
        page, expect = tab.page, tab.expect
        await page.goto(lab.url)
        await page.locator("#token").fill("wrong")
        await tab.press("Open the map")
        await expect(page.locator("#login-hint")).to_have_text("That token was refused.")
        await expect(page.locator(".switch")).to_have_count(0)
        await page.locator("#token").fill("sésame")
        await tab.press("Open the map")
        await expect(page.locator(".switch")).to_have_count(3)
        await page.reload()
        await expect(page.locator(".switch")).to_have_count(3)
        assert not any("same" in url for url in tab.requests)

        # A headless tab is never hidden, so the page is only told that it is.
        hide = """hidden => {
            Object.defineProperty(document, "hidden", { value: hidden, configurable: true });
            document.dispatchEvent(new Event("visibilitychange"));
        }"""
        await page.evaluate(hide, True)
        # Counted in the page, since the browser may tell of an earlier request late.
        await page.evaluate("""() => {
            const plain = fetch;
            window.asked = 0;
            window.fetch = (...request) => (asked++, plain(...request));
        }""")
        await asyncio.sleep(1.5)
        assert await page.evaluate("asked") == 0
        async with page.expect_request("**/map/state*"):
            await page.evaluate(hide, False)
        assert await page.evaluate("asked") > 0

        await page.route("**/map/state*", lambda route: route.abort())
        await expect(page.locator("#trouble")).to_contain_text("the controller does not answer")


async def test_the_map_is_geographic_and_pans_and_zooms():
    topology = load_topology("ring:3")
    for name, (lat, lon) in {"s1": (50, 0), "s2": (50, 20), "s3": (40, 10)}.items():
        topology.switches[name] = replace(topology.switches[name], lat=lat, lon=lon)

    async with browser_tab() as tab, served(topology) as lab:
        page, expect = tab.page, tab.expect

        async def where(name):
            return complex(*await tab.centre(tab.switch(name)))

        await page.goto(lab.url)
        await expect(page.locator(".switch[transform]")).to_have_count(3)
        west, east, south = [await where(name) for name in topology.switches]
        assert west.real < south.real < east.real and south.imag > west.imag

        await page.mouse.move(west.real, west.imag)
        await page.mouse.down()
        await page.mouse.move(west.real + 40, west.imag + 30, steps=3)
        await page.mouse.up()
        assert abs(await where("s2") - east - (40 + 30j)) < 1
        await expect(page.locator(".switch.selected")).to_have_count(0)
        await tab.press("Zoom in")
        assert abs(await where("s2") - await where("s1")) > 1.5 * abs(east - west)
        await tab.press("Fit")
        assert abs(await where("s2") - east) < 1

        await page.locator("#find-switch").fill("S3")
        await page.keyboard.press("Enter")
        await expect(page.locator("#place h2")).to_have_text("s3")
