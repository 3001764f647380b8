"""Hosts, moves, timelines, traces and cables on the map. A browser is slow to start, so the stories share one."""

import re

from tests.live.support import move, network, path_of
from tests.page.browser import browser_tab, served
from tests.page.test_map import has_class
from topo.lab import Stream


async def test_hosts_moves_timelines_traces_and_cables():
    links = [("s1-s2", None, 30), "s2-s3", "s3-s4", "s3-s4", "s4-s5", "s5-s1"]
    async with browser_tab() as tab, served(network(links, ["s1", "s2", *["s4"] * 8])) as lab:
        assert await lab.net.ping("h1", "h2")
        await lab.installed()
        await move(lab.controller, "h1", "h2", ("s1", "s2"))
        await tab.page.goto(lab.url)
        for story in hosts, a_move_and_its_timeline, cables_and_loss, traces:
            await story(tab, lab)


def cable(tab, index):
    return tab.link("s3", "s4").nth(index)


async def click_middle(tab, link):
    """Of a cable that bows, and so is not in the middle of its box."""
    middle = """wire => {
        const { x, y } = wire.getPointAtLength(wire.getTotalLength() / 2).matrixTransform(wire.getScreenCTM());
        return [x, y];
    }"""
    await tab.page.mouse.click(*await link.locator(".wire").evaluate(middle))


async def hosts(tab, lab):
    page, expect = tab.page, tab.expect
    await expect(page.locator(".switch[transform]")).to_have_count(5)
    await expect(page.locator(".host")).to_have_count(0)
    await tab.press("Hosts")
    await expect(page.locator(".host text")).to_have_text(["h1", "h2", "h3", "h4", "h5", "h6", "h7", "+3"])
    await tab.click(page.locator('[data-host="h2"] rect'))
    await expect(page.locator("#place h2")).to_have_text("s2")
    await expect(page.locator("#find-flow")).to_have_value("h2")
    await tab.press("Hosts")
    await expect(page.locator(".host")).to_have_count(0)


async def a_move_and_its_timeline(tab, lab):
    page, expect, controller = tab.page, tab.expect, lab.controller
    traffic = await lab.net.start_traffic([Stream("h1", "h2", 200)])
    await page.locator("#flows .row", has_text="h1 → h2").click()
    await tab.press("Move this flow")
    for name in "s3", "s5":
        await tab.click(tab.switch(name))
    await expect(page.locator("#update .bad")).to_contain_text("No path was found")
    await tab.click(tab.switch("s3"))
    await expect(page.locator("#update .now")).to_have_text("s1 → s5 → s4 → s3 → s2")
    port = await cable(tab, 1).get_attribute("data-port")
    await click_middle(tab, cable(tab, 1))
    await expect(page.locator("#update .now")).to_have_text(re.compile(r"s1 → s5 → s4:\d+ → s3 → s2"))
    await tab.press("Preview move")
    await expect(page.locator("#update .summary")).to_contain_text("1 flow would move")
    await expect(page.locator("#update .bar")).to_have_count(0)
    await expect(page.locator("#paths .old")).to_have_attribute("d", re.compile("M"))
    await expect(page.locator("#paths .route")).to_have_attribute("d", "")  # it would cover the old path
    assert path_of(controller, "h1", "h2") == ("s1", "s2")

    await tab.press("Confirm move")
    await expect(page.locator("#update .summary")).to_contain_text("1 flow moved")
    assert path_of(controller, "h1", "h2")[3].endswith(f">s3:{port}")
    await traffic.stop()
    job = await controller.history.get(controller.history.all()[-1]["id"])
    timeline = controller.history.timeline(job)
    [turn] = timeline["flows"][0]["turns"]
    share = float((await page.locator(".bar .turning").get_attribute("width")).removesuffix("%")) / 100
    assert abs(share - (turn["released"] - turn["turned"]) / timeline["seconds"]) < 0.001
    await page.locator("#update .row").click()
    await expect(page.locator("#update .turn")).to_contain_text(re.compile("staged at .*turned at .*released at"))
    await expect(page.locator("#update .row .figure")).to_have_text(f"{job.held} held" if job.held else "")


async def cables_and_loss(tab, lab):
    page, expect, state = tab.page, tab.expect, lab.controller.state
    await page.locator("#find-flow").fill("h1 > h2")
    await click_middle(tab, cable(tab, 0))
    await expect(page.locator("#flows")).to_have_text("No flow matches.")
    await click_middle(tab, cable(tab, 1))
    await expect(page.locator("#flows .row")).to_have_count(1)
    await tab.press("Preview drain")
    await tab.press("Confirm drain")
    await expect(cable(tab, 1)).to_have_class(has_class("drained"))
    await expect(cable(tab, 0)).not_to_have_class(has_class("drained"))
    await tab.press("Preview undrain")
    await tab.press("Confirm undrain")
    await expect(page.locator("#update .summary")).to_contain_text("moved")
    assert not state.drains

    # A repair names the one cable that has failed, since the flow may still pass between the same switches.
    near = await cable(tab, 1).get_attribute("data-port")
    await lab.net.set_link(f"s3:{near}", "s4", False)
    await expect(page.locator("#updates")).to_contain_text(re.compile(rf"repair round s3:{near}-s4:\d"))
    await state.news.until(lambda: not lab.controller.upkeep.busy, 5)

    state.save_link(state.link("s2", "s3")._replace(loss=2.5))
    await expect(tab.link("s2", "s3").locator(".loss")).to_have_text("2.5% loss")
    await page.locator("#place .close").click()
    await page.locator("#place .row", has_text="2.5% loss").click()
    await expect(page.locator("#place dt:text-is('Loss') + dd")).to_have_text("2.5% of probes")


async def traces(tab, lab):
    page, expect = tab.page, tab.expect

    async def trace(src, dst):
        await page.get_by_label("Trace from").fill(src)
        await page.get_by_label("Trace to").fill(dst)
        await tab.press("Trace")

    await trace("h1", "nobody")
    await expect(page.locator("#trace .bad")).to_contain_text("nobody")
    await trace("h1", "h2")
    await expect(page.locator("#trace .hops b")).to_have_text(["s1", "s5", "s4", "s3", "s2"])
    await expect(page.locator("#trace .badge")).to_have_text("delivered")
    await expect(page.locator(".host text")).to_have_text(["h1", "h2"])
    assert (await page.locator("#paths .route").get_attribute("d")).count("M") == 6  # with the hosts' links
    few = await page.locator("#trace .hops div").count()
    await tab.press("Hitless's own steps")
    assert await page.locator("#trace .hops div").count() > few

    # With both its links down, no packet gets past s1.
    for other in "s2", "s5":
        await lab.net.set_link("s1", other, False)
    await expect(page.locator("#trace")).to_contain_text("The network has changed")
    await expect(page.locator(".host")).to_have_count(0)
    await expect(page.locator(".link.down")).to_have_count(3)
    await lab.controller.state.news.until(lambda: not lab.controller.upkeep.busy, 5)
    await tab.press("Trace again")
    await expect(page.locator("#trace .badge")).to_have_text("not delivered")
    await expect(page.locator('#ends [data-at="s1"]')).to_be_attached()
