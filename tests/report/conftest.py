"""Chromium, for the tests of the pages."""

import shutil

import pytest

PATIENCE_MS = 90_000
QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on PATH; .ci/install-packages installs it")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=program, args=[*QUIET, "--disable-component-update", "--disable-sync"]
        )


@pytest.fixture
def visit(browser, tmp_path):
    """Opens a tab. At the end each must have logged no error, loaded only from its own address and run no label."""
    tabs, errors = [], []

    def open_tab(url, width=1280, script=""):
        page = browser.new_page(viewport={"width": width, "height": 900})
        tabs.append(page)
        page.set_default_timeout(PATIENCE_MS)
        page.add_init_script(script)
        page.on("console", lambda message: errors.append(message.text) if message.type == "error" else None)
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.on("request", lambda request: request.url.startswith((url, "data:")) or errors.append(request.url))
        page.goto(url)
        return page

    yield open_tab
    for number, page in enumerate(tabs):
        page.screenshot(path=tmp_path / f"page{number}.png", full_page=True)
        assert page.evaluate("window.ran") is None
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        page.close()
    assert errors == []
