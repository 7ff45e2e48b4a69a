"""The review and the diary in WebKit, over HTTPS, as an iPhone gets them. The live page has its own tests."""

from contextlib import closing

import pytest

from edge.labels.verdicts import read_review
from edge.pages.review import ReviewSite
from edge.pages.server import PageServer
from tests.edge.nights.helpers import record_sample_night, wait_until
from tests.edge.pages.browser import HttpsOnLoopback, fits_the_screen, night_url

pytestmark = pytest.mark.parametrize("new_tab", ["webkit"], indirect=True)

TOKEN = "a-token-of-24-characters"


@pytest.fixture
def review(tmp_path, phone):
    """The review's address, at which the phone has given the token, and its one night."""
    night, _ = record_sample_night(tmp_path)
    with closing(PageServer(ReviewSite(tmp_path), HttpsOnLoopback(token=TOKEN))) as server:
        phone.tab.goto(f"{server.url}?token={TOKEN}")
        yield server.url, night


def test_the_diary_fits_and_links_to_the_night(review, phone):
    phone.sees("main", "Seizure alerts")
    assert fits_the_screen(phone.tab)
    assert phone.of(f"a[href*='{review[1].name}']", "e.getBoundingClientRect().width") > 0


def test_a_night_is_drawn_and_takes_a_verdict(review, phone):
    url, night = review
    phone.tab.goto(night_url(url, night))
    assert phone.of(".case[data-event=seizure] path.trace", "e.getBoundingClientRect().width") > 200
    assert fits_the_screen(phone.tab)
    phone.tap(".case[data-event=seizure] button[data-opinion=real]")
    phone.sees(".case[data-opinion=real]", "Real")
    assert [each.opinion for each in read_review(night).verdicts.values()] == ["real"]


def test_a_seizure_is_entered_in_the_diary_and_its_removal_is_undone(review, phone):
    phone.sees("#add", "Began")
    phone.of("[name=onset]", "e.value = '2026-03-08T06:15'")
    phone.tap("[name=minutes]")
    phone.tab.keyboard.type("2\n")
    phone.sees(".no-eeg", "06:15:00 Added seizure")
    wait_until(lambda: phone.tab.evaluate("document.readyState") == "complete")
    phone.tap(".no-eeg button[data-opinion='']")
    phone.sees(".no-eeg .feedback", "Removed")
    assert not read_review(review[1]).verdicts
    phone.tap("[data-action=restore]")
    phone.sees(".no-eeg .feedback", "Restored")
    assert [each.end_s - each.onset_s for each in read_review(review[1]).verdicts.values()] == [120]
