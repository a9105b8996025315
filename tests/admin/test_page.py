"""The live page, in headless Chromium."""

import asyncio
import contextlib
import itertools
import re
import shutil

import pytest
from playwright.async_api import async_playwright, expect

from microfuge import StoreError
from microfuge.clients import open_store
from tests.support.operated import operated
from tests.support.wire import connect, set_command

QUIET = "--disable-gpu --disable-quic --disable-background-networking --disable-component-update"
expect.set_options(timeout=30_000)


@pytest.fixture
async def page():
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=QUIET.split()
        )
        page, errors = await browser.new_page(), []
        page.on("pageerror", lambda error: errors.append(error))
        yield page
        await browser.close()
    assert errors == []


@contextlib.asynccontextmanager
async def reading(site, tokens):
    """Each tenant reads new keys, with its deadline token."""

    async def read(name, token):
        wire = await site.wire(token=name.encode())
        for number in itertools.count():
            await wire.ask(b"mg k%d %b\r\n" % (number, token))
            await asyncio.sleep(0.02)

    tasks = [asyncio.create_task(read(*each)) for each in tokens.items()]
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()


async def refuse_forever(backend):
    while True:
        backend.count_busy("rejected", 100, b"k1", 9.0)
        await asyncio.sleep(0.02)


def row(page, name):
    return page.locator("#rows tr").filter(has=page.get_by_text(name, exact=True))


async def test_it_says_who_is_on_time_and_why_not_among_a_hundred_tenants(start, page):
    tokens = {"well": b"Pd9000000", "hasty": b"Pd900", "trial": b"Pd900", "plain": b""}
    names = [*tokens, *(f"idle{number}" for number in range(95)), "w" * 64]
    tenants = {name: {"token": name, "shadow": name == "trial"} for name in names}
    site = await start(tenants=tenants)
    site.store.delay = lambda: 0.005
    requested = []
    page.on("request", lambda request: requested.append(request.url))
    async with reading(site, tokens):
        await page.goto(site.url)
        await expect(page.locator("h1")).to_have_text("2 of 100 tenants need attention")
        await expect(row(page, "well")).to_contain_text("On time")
        await expect(row(page, "plain")).to_contain_text("No deadlines")
        await expect(row(page, "hasty")).to_contain_text(
            re.compile(r"rejected: store too slow.*Store reads take [\d.,]+ ms")
        )
        await expect(row(page, "trial")).to_contain_text(re.compile("late.*would be rejected"))
        await expect(page.locator("#rows th").first).to_have_text("hasty")

        for width in (360, 1024):
            await page.set_viewport_size({"width": width, "height": 700})
            assert await page.evaluate("() => document.documentElement.scrollWidth") <= width
        await page.get_by_label("Find by name").fill("IDLE9")
        await expect(page.locator("#rows th")).to_have_count(6)
        await page.get_by_label("Find by name").fill("well")
        site.store.failure = StoreError("down")
        await expect(row(page, "well")).to_contain_text("The store fails")
        site.store.failure = None
        backend = site.gateway.front.tenants["well"].service.backend
        flood = asyncio.create_task(refuse_forever(backend))
        await expect(row(page, "well")).to_contain_text(re.compile("gateway busy.*Add gateways"))
        flood.cancel()
    assert all(url.startswith((site.url, "data:")) for url in requested)


async def test_it_shows_the_other_roles_and_says_when_one_is_gone(tmp_path, page):
    with operated("dataserver", tmp_path, "[tenants.default]\nreserved_puts = 1e6") as site:
        async with open_store(f"dataserver://127.0.0.1:{site.server.port}") as store:
            await store.put(b"k", b"v")
        await page.goto(site.url)
        await expect(row(page, "default")).to_contain_text("overbooked")
    with operated("scheduler", tmp_path) as site:
        await page.goto(site.url)
        await expect(row(page, "default")).to_contain_text("Idle")
    with operated("cache", tmp_path) as site:
        async with connect(site.server.address) as wire:
            await wire.ask(set_command(b"k", bytes(2000)))
        await page.goto(site.url)
        await expect(row(page, "default")).to_contain_text(re.compile(r"2\.\d\sKB of 64\sMB"))
        async with connect(site.server.address) as wire:
            ask = b"mg report:1 v N30 %b Lstore:db,stale:60\r\n"
            await wire.ask(ask % b"" + set_command(b"report:1", b"old"))
            await wire.ask(b"touch report:1 -1\r\n" + ask % b"Pd0" * 9)
        await expect(row(page, "default")).to_contain_text("90% stale")
    await expect(page.get_by_role("alert")).to_contain_text("does not answer")


async def test_it_shows_a_controllers_nodes_and_its_short_partitions(controlled, page):
    site, cluster = controlled
    name = cluster.nodes["n0"].identity.node
    await page.goto(site.url)
    await expect(page.locator("h1")).to_have_text("Every node is up")
    await expect(page.locator("#facts")).to_have_text("Elected · 8 partitions · 0 moving")
    await expect(row(page, name).locator("td")).to_have_text(["Up", "8"])
    await cluster.stop(cluster.nodes["n0"])
    await expect(page.locator("h1")).to_have_text(f"{name} needs attention")
    await expect(row(page, name).locator("td")).to_have_text(["Down", "0"])
    await expect(page.get_by_role("alert")).to_have_text("8 partitions are short of replicas.")


async def test_it_shows_each_class_and_advises_memory_only_if_that_is_short(start, page):
    site = await start(tenants={"shop": {"token": "shop"}})
    site.store.delay = lambda: 0.01 if b"trend" in site.store.calls[-1][1] else 0
    wire = await site.wire(token=b"shop")

    async def read():
        for number in itertools.count():
            await wire.ask(b"mg item:%d Pd9000000\r\nmg trend:%d Pd3000\r\n" % (number, number))
            await asyncio.sleep(0.03)

    reader = asyncio.create_task(read())
    try:
        await page.goto(site.url)
        item, trend = (page.locator("#classes tr", has_text=name) for name in ("item:*", "trend:*"))
        await expect(item.locator("[data-label='On time']")).to_have_text("100%")
        await expect(trend.locator("[data-label=Rejected]")).to_have_text(re.compile(r"(9|10)\d"))
        await expect(trend.locator("[data-label=Cost]")).to_have_text(re.compile(r"\d\d.* ms"))
        await expect(item.locator("rect.good").first).to_be_attached()
        await expect(trend.locator("rect.bad").first).to_be_attached()
        await expect(row(page, "shop")).to_contain_text(
            re.compile("trend:.*make the reads quicker")
        )
    finally:
        reader.cancel()
