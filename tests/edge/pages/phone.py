"""A page on a phone's screen, worked alike in Chromium, Firefox and WebKit."""

import json
import re
import time
from contextlib import contextmanager
from functools import partial

from tests.edge.nights.helpers import wait_until
from tests.edge.pages.browser import chromium, open_tab
from tests.edge.pages.firefox import firefox
from tests.edge.pages.webkit import webkit

# The page refreshes a button once before it decides on a tap, and again if it takes the tap.
NOTE_WHETHER_TAKEN = """void (window.taken = false, addEventListener("click", () => {
    const observer = new MutationObserver((records) => (count += records.length));
    let count = 0;
    observer.observe(e, {attributeFilter: ["aria-disabled"]});
    addEventListener("click", () => (window.taken = count + observer.takeRecords().length > 1), {once: true});
}, {capture: true, once: true}))"""


@contextmanager
def opened(name, program):
    """Yields a function that opens a tab of a given size."""
    with {"chromium": chromium, "firefox": firefox, "webkit": webkit}[name](program) as browser:
        yield partial(open_tab, browser) if name == "chromium" else browser.open_tab


class Phone:
    """Once a page is open its monotonic clock stands still, so that a slow machine cannot spoil a test."""

    def __init__(self, tab):
        self.tab = tab

    def open(self, url, *, answers=True):
        self.tab.goto(url)
        if answers:  # The first answer moves the buttons.
            self.sees("#link", "samples lost")
        self.stop_the_clock()

    def stop_the_clock(self):
        self.tab.evaluate("void (window.nowMs = performance.now(), performance.now = () => nowMs)")

    def wait(self, seconds):
        """Move the clock on, until the live page has redrawn its banner."""
        observer = "new MutationObserver((_, own) => { window.drawnAt = nowMs; own.disconnect(); })"
        self.tab.evaluate(
            f"void (nowMs += {1000 * seconds}, {observer}.observe(document.body, {{attributes: true}}))"
        )
        wait_until(lambda: self.tab.evaluate("window.drawnAt === nowMs"))

    def rests(self, selector):
        return self.of(selector, "e.getAttribute('aria-disabled') === 'true'")

    def place(self, selector):
        return self.of(selector, "(b => [b.x + b.width / 2, b.y + b.height / 2])(e.getBoundingClientRect())")

    def of(self, selector, expression):
        return self.tab.evaluate(
            f"(e => e && ({expression}))(document.querySelector({json.dumps(selector)}))"
        )

    def text(self, selector):
        return self.of(selector, "e.checkVisibility() ? e.innerText : ''") or ""

    def sees(self, selector, pattern):
        deadline = time.monotonic() + 60
        while not re.search(pattern, text := self.text(selector)):
            assert time.monotonic() < deadline, f"{selector} reads {text!r}"
            time.sleep(0.02)

    def has_in_view(self, selector):
        corners = "[[b.left + 6, b.top + 6], [b.right - 6, b.bottom - 6]]"
        on_top = "([x, y]) => e.contains(document.elementFromPoint(x, y))"
        return self.of(selector, f"(b => {corners})(e.getBoundingClientRect()).every({on_top})")

    def tap(self, selector, tries=5):
        """Wait until it may be tapped, and return where it was."""
        deadline = time.monotonic() + 60
        while self.rests(selector) or not self.of(selector, "e.checkVisibility()"):
            assert time.monotonic() < deadline, f"{selector} stays disabled"
            self.wait(2.1)
        if not self.has_in_view(selector):
            self.of(selector, "e.scrollIntoView({block: 'end', behavior: 'instant'})")
        can_rest = self.of(selector, "e.hasAttribute('aria-disabled')")
        if can_rest:
            self.of(selector, NOTE_WHETHER_TAKEN)
        place = self.place(selector)
        self.tab.mouse.click(*place)
        if can_rest and not self.tab.evaluate("window.taken"):  # It had just moved, so the page ignored it.
            assert tries > 1, f"{selector} takes no tap"
            return self.tap(selector, tries - 1)
        return place

    def ink(self, left, right):
        """The share of dark pixels in this part of the traces' width. The grid is too light to count."""
        pixels = f"e.getContext('2d').getImageData(e.width * {left}, 20, e.width * {right - left}, 60).data"
        dark = "(alpha, i) => i % 4 == 3 && alpha > 100 && p[i - 3] < 100"
        return self.of("#traces", f"(p => p.filter({dark}).length * 4 / p.length)({pixels})")
