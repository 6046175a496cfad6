"""Chromium for the tests of pages."""

import shutil
from contextlib import contextmanager

import pytest

from tests.serving.clients import PATIENCE

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect
expect.set_options(timeout=1000 * PATIENCE)


@contextmanager
def chromium(*flags):
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium")
    with playwright.sync_playwright() as driver:
        yield (
            browser := driver.chromium.launch(
                executable_path=program, args=["--disable-gpu", "--disable-quic", *flags]
            )
        )
        browser.close()


@contextmanager
def narrow_window(browser):
    """Provide a window whose pages must raise no error, and ask nothing of any other host."""
    context, errors, addresses = browser.new_context(viewport={"width": 360, "height": 700}), [], []
    context.set_default_timeout(1000 * PATIENCE)
    context.on("weberror", lambda error: errors.append(error.error))
    context.on("request", lambda request: addresses.append(request.url.removeprefix("blob:")))
    yield context
    context.close()
    assert not errors
    assert all(address.startswith("http://127.0.0.1:") for address in addresses)


def check_accessibility(page):
    """Assert that the page fits its window, and that axe-core finds nothing in it."""
    axe = pytest.importorskip("axe_playwright_python.sync_playwright")
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    results = axe.Axe().run(page)
    assert not results.violations_count, results.generate_report()
