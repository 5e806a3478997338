"""The dashboard in real Chromium. Set SCREENSHOTS to a directory to keep pictures."""

import os
import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from support import RINGWAY, Balancer, ask_each, placement, pool

expect.set_options(timeout=30_000)


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1280, "height": 800})
        errors = []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda it: "Content Security Policy" in it.text and errors.append(it.text))
        page.on("request", lambda it: it.url.startswith("http://127.0.0.1:") or errors.append(it.url))
        yield page
        browser.close()
        assert errors == []


def picture(page, name):
    if directory := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=f"{directory}/{name}.png")


def tab_to(page, label):
    for _ in range(40):
        page.keyboard.press("Tab")
        if page.evaluate("document.activeElement.ariaLabel ?? document.activeElement.id") == label:
            return
    pytest.fail(f"the keyboard does not reach {label}")


def test_the_demo_can_be_questioned_and_steered_by_keyboard(lab, page, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(lab.directory))
    demo = Balancer(lab.spawn([RINGWAY, "demo", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"]), None)
    placement(demo.port, 600)
    page.goto(demo.admin)
    expect(page.locator("#ring path.share")).to_have_count(3)
    expect(page.locator("#ring path.traffic")).to_have_count(3)

    tab_to(page, "key")
    page.keyboard.type("user-7")
    place = demo.api("/v1/pools/web/locate?key=user-7")
    expect(page.locator("#location")).to_contain_text(place["hash"])
    expect(page.locator("#location strong")).to_have_text(place["owner"])
    expect(page.locator("#marker")).to_be_visible()

    tab_to(page, "Weight of small")
    page.keyboard.type("3")
    expect(page.locator("#plan")).to_contain_text(re.compile(r"20\.\d% of keys would move"))
    assert demo.upstreams("weight")["small"] == 1
    picture(page, "preview")
    tab_to(page, "apply")
    page.keyboard.press("Enter")
    expect(page.locator("#events")).to_contain_text("the ring changed")
    expect(page.locator("#preview")).to_be_hidden()
    assert demo.upstreams("weight")["small"] == 3

    tab_to(page, f"Drain {place['owner']}")
    page.keyboard.press("Enter")
    expect(page.locator("#location strong")).to_have_text(demo.api("/v1/pools/web/locate?key=user-7")["preference"][1])
    expect(page.get_by_label(f"Undrain {place['owner']}")).to_be_focused()
    page.keyboard.press("Enter")
    expect(page.locator("#summary")).to_have_text("3 up")

    lab.run(f"curl -sS -X POST http://{demo.upstreams('address')['medium']}/fail")
    expect(page.get_by_role("row", name="medium").locator(".state")).to_have_text("down")
    tab_to(page, "Zoom in")
    for _ in range(3):
        page.keyboard.press("Enter")
    expect(page.locator("#ring .figure")).to_have_text("16,384×")
    arcs = page.locator("#ring path.arc title").all_text_contents()
    ranges = [re.fullmatch(r"(\w+): (\w+) to (\w+)", it).groups() for it in arcs]
    owner = demo.api("/v1/pools/web/locate?key=user-7")["owner"]
    assert [name for name, start, end in ranges if start <= place["hash"] <= end] == [owner]

    light = page.evaluate("getComputedStyle(document.documentElement).backgroundColor")
    page.emulate_media(color_scheme="dark")
    assert page.evaluate("getComputedStyle(document.documentElement).backgroundColor") != light
    picture(page, "arcs-dark")
    lab.stop(demo.process)
    expect(page.locator("#connection")).to_contain_text("not live")


@pytest.mark.parametrize("layout", ["even", "haproxy"])
def test_300_upstreams_behind_a_token_with_names_that_look_like_markup(lab, page, layout):
    [address] = lab.backends(1)
    markup = "<img src=x onerror=alert(1)>/?#"
    upstreams = [{"name": f"web-{i}" if i else markup, "address": address, "weight": 1 + i % 3} for i in range(300)]
    ours = lab.ringway(pool(upstreams, f"layout = '{layout}'"), admin="token = 'open-sesame'")
    ask_each(ours.port, [("/", f"X-User-Id: {i}") for i in range(3000)])
    page.goto(ours.admin)
    for token, visible in [("wrong", "#token-refused"), ("open-sesame", "main")]:
        expect(page.locator("#token")).to_be_focused()
        page.keyboard.type(f"{token}\n")
        expect(page.locator(visible)).to_be_visible()
    expect(page.locator("#upstreams tr")).to_have_count(300)
    page.locator("#key").fill(markup)
    expect(page.locator("#location")).to_contain_text("and 295 more")
    page.get_by_label(f"Drain {markup}").click()
    expect(page.locator("#events")).to_contain_text(f"{markup} is drained")
    picture(page, f"large-{layout}")
    page.locator("#filter").fill("drained")
    expect(page.locator("#upstreams tr:visible th")).to_have_text([markup + address])
    expect(page.locator("main img")).to_have_count(0)

    ours.config.chmod(0o444)
    page.get_by_label(f"Weight of {markup}").fill("2")
    page.locator("#apply[aria-disabled=false]").click()
    expect(page.locator("#failure")).to_contain_text("it is read-only")
    page.get_by_role("button", name="Zoom in").click()
    expect(page.locator("#ring path.arc").first).to_be_attached()
    page.set_viewport_size({"width": 420, "height": 1400})
    assert page.evaluate("document.documentElement.scrollWidth") == 420
    picture(page, f"narrow-{layout}")
