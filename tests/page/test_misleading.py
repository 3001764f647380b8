"""The map must not show what is no longer so. A browser is slow to start, so the stories share one."""

import asyncio
import re

from controller import timing
from tests.live.support import move, network
from tests.page.browser import browser_tab, served
from tests.page.test_map import has_class
from topo.formats import load_topology
from topo.lab import Stream


async def test_the_map_does_not_mislead(monkeypatch):
    monkeypatch.setattr(timing, "ROLL_CALL", 0.3)
    monkeypatch.setattr(timing, "AGE", 0.15)
    async with browser_tab() as tab:
        await choosing_searching_previews_and_updates(tab)
        await failures_and_a_controller_that_hangs(tab)


async def failures_and_a_controller_that_hangs(tab):
    async with served(load_topology("linear:4")) as lab:
        page, expect = tab.page, tab.expect
        assert await lab.net.ping("h1", "h4") and await lab.net.ping("h1", "h2")
        await lab.installed()
        traffic = await lab.net.start_traffic([Stream("h1", "h4", 50)])
        await page.goto(lab.url)
        await page.locator("#flows .row", has_text="h1 → h4").click()
        await expect(tab.link("s3", "s4")).to_have_class(has_class("used"))
        await expect(page.locator("#arrows path")).to_have_count(3)

        # Neither traffic nor arrows get past a break, and a host's own link shows too.
        await lab.net.set_link("h2", "s2", False)
        await lab.net.set_link("s2", "s3", False)
        await expect(tab.link("s2", "s3")).to_have_class(has_class("down"))
        await expect(tab.link("s3", "s4")).to_have_class(has_class("idle"))
        await expect(tab.link("s1", "s2")).to_have_class(has_class("used"))
        await expect(page.locator("#arrows path")).to_have_count(1)
        await expect(page.locator("#counts")).to_contain_text("3 of 4 hosts answer")
        await expect(page.locator("#place .row", has_text="h2 at s2")).to_contain_text("does not answer")
        await expect(tab.switch("s2").locator(".stub")).to_have_attribute("d", re.compile("."))
        await expect(page.locator("#flows .row", has_text="h1 → h2")).to_contain_text("cut")
        lab.controller.state.save_host(lab.controller.state.find_host("h2").ip, None)  # as ageing does
        await expect(page.locator("#flows .row", has_text="h1 → h2")).to_have_count(0)
        await expect(page.locator("#counts")).to_contain_text("3 of 4 hosts answer")
        await lab.net.set_link("h2", "s2", True)
        await expect(page.locator("#counts span").nth(2)).to_have_text("4 hosts")
        await traffic.stop()

        # A request that is never answered, as by a controller that is suspended.
        await tab.click(tab.link("s1", "s2"))
        await expect(page.locator("#place")).to_contain_text("Delay")
        await expect(page.locator("#flows")).to_contain_text("h1 → h4")
        held = asyncio.Queue()
        await page.route("**/map/state*", lambda route: held.put_nowait(route))
        await tab.click(tab.link("s3", "s4"))
        await expect(page.locator("#place h2")).to_have_text("s3 – s4")
        await expect(page.locator("#flows .row")).to_have_count(0)
        await expect(page.locator("#trouble")).to_contain_text("the controller does not answer")
        await expect(page.locator("#place")).not_to_contain_text(re.compile("Delay|up|Preview"))
        await expect(page.locator("#counts")).to_be_empty()
        await expect(page.locator("#chart")).to_have_css("filter", "grayscale(1)")
        await (await held.get()).continue_()
        await expect(page.locator("#place")).to_contain_text("Delay")

        # One that fails at once, as when the controller has ended.
        await (await held.get()).abort("connectionrefused")
        await expect(page.locator("#place")).to_contain_text("Nothing is known")
        await expect(page.locator("#flows .row")).to_have_count(0)


async def choosing_searching_previews_and_updates(tab):
    topology = network(["s1-s2", "s2-s3", "s3-s4", "s4-s1"], ["s1", "s2", *["s3"] * 8])
    async with served(topology) as lab:
        page, expect, controller = tab.page, tab.expect, lab.controller
        flows, route = page.locator("#flows .row > span:first-child"), page.locator("#arrows path")
        for _ in range(5):
            for path in ("s1", "s4", "s3", "s2"), ("s1", "s2"):
                await move(controller, "h1", "h2", path)
        await move(controller, "h10", "h2", ("s3", "s2"))
        await page.goto(lab.url)
        await expect(page.locator("#updates .row")).to_have_count(11)

        # Flows are found as the page writes them, and a whole name finds no longer one.
        for text, found in ("h1 → h2", ["h1 → h2"]), ("h10 -> h", ["h10 → h2"]), ("h2 > h1", []), ("h1", ["h1 → h2"]):
            await page.locator("#find-flow").fill(text)
            await expect(flows).to_have_text(found)
        await page.locator("#find-flow").fill("")

        # The flow that was clicked last is drawn, and is not listed where it does not pass.
        await page.locator("#updates .row").nth(2).click()
        await page.locator("#update .row").click()
        await expect(route).to_have_count(3)
        await page.locator("#flows .row", has_text="h10 → h2").click()
        await expect(route).to_have_count(1)
        await expect(page.locator("#update .row")).to_have_attribute("aria-pressed", "false")

        # An update that is being read stays.
        await move(controller, "h3", "h2", ("s3", "s2"))
        await expect(page.get_by_role("button", name="Newer: move h3>h2")).to_be_visible()
        await expect(page.locator("#update h2")).to_have_text("move h1>h2")
        await tab.click(tab.link("s1", "s2"))
        await expect(flows).to_have_text(["h1 → h2"])
        await expect(page.locator("#chosen")).to_contain_text("h10 → h2")

        # A preview ends with the network that it was made for.
        await tab.press("Preview drain")
        await expect(page.locator("#update .summary")).to_contain_text("1 flow would move")
        await move(controller, "h2", "h1", ("s2", "s1"))
        await expect(page.locator("#update")).to_contain_text("The network has changed")
        await expect(page.get_by_role("button", name="Confirm")).to_have_count(0)
        await expect(page.locator("#paths .fresh")).to_have_attribute("d", "")
        await tab.press("Preview again")
        await expect(page.locator("#update .summary")).to_contain_text("2 flows would move")

        # A search may be repeated, and one that misses lets go of the focus.
        find = page.locator("#find-switch")
        for text, found in ("s4", "s4"), ("s4", "s4"), ("s", "s1"), ("s", "s2"):
            if text == "s4":
                await tab.click(tab.switch("s1"))
            await find.fill(text)
            await find.press("Enter")
            await expect(page.locator("#place h2")).to_have_text(found)
            await tab.press("Fit")
        await find.fill("nothing")
        await find.press("Enter")
        await expect(page.locator("#find-miss")).to_have_text("No switch has such a name.")
        await page.locator("#find-flow").click()
        await expect(page.locator("#find-flow")).to_be_focused()
