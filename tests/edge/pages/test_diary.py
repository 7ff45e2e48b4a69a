"""The overview of all nights."""

import re
from contextlib import closing

import pytest
from playwright.sync_api import expect

from edge.nights import diary
from edge.nights.diary import CachedDiary, diary_night
from edge.nights.night import find_parts, list_nights, read_night, read_part
from edge.nights.review import add_seizure
from edge.pages.access import Access
from edge.pages.diary import diary_page
from edge.pages.review import ReviewSite
from edge.pages.server import PageServer
from tests.edge.nights.helpers import SMALL, recording
from tests.edge.nights.study import BEDTIME, clock, eventful_night, judge, quiet_night, snapshot
from tests.edge.pages.browser import PHONE, fetch, fits_the_screen, give_verdict, open_tab


@pytest.fixture(scope="module")
def nights(tmp_path_factory):
    root = tmp_path_factory.mktemp("nights")
    first = judge(eventful_night(root), "false", "real", "real", "real", vouch=True)
    add_seizure(read_part(first).recording, 310, 345)  # the same one again
    add_seizure(read_part(first).recording, 130, 150)  # while blind
    eventful_night(root, 1, hours=3)
    (quiet_night(root, 2) / "night.json").write_text("{")
    quiet_night(root, 20)
    return root


@pytest.fixture(scope="module")
def url(nights):
    with closing(
        PageServer(ReviewSite(nights, host=clock(21, hours=-14)), Access("127.0.0.1", 0, None))
    ) as server:
        yield server.url


def figures(tab, evening):
    return tab.locator(f"tr[data-evening='{evening}'] td.figure").all_inner_texts()


def totals(tab):
    return dict(zip(*(tab.locator(f".facts {name}").all_inner_texts() for name in ("dt", "dd")), strict=True))


def test_the_review_opens_on_the_diary(tab, url):
    tab.goto(url)
    assert totals(tab) == {
        "Nights watched": "3 of 21",
        "Watched": "16 min 30 s",
        "Blind": "4 min 30 s",
        "Seizure alerts": "4",
        "Confirmed seizures": "2",
        "False alarms a night": "0.33 to 1.00",
        "Longest suppression": "1 min 10 s",
    }
    assert figures(tab, "2031-07-19") == ["8 min 00 s", "2 min 00 s", "2", "1", "2", "1 min 10 s", "done"]
    assert figures(tab, "2031-07-20")[-1] == "4 to judge"
    assert figures(tab, "2031-07-21")[-1] == "damaged"
    for text in ("no recording for 17 nights", "raised no alert: 1.", "night.json is damaged"):
        assert text in tab.inner_text("main")

    tab.get_by_role("link", name="Last 2 weeks").click()
    expect(tab.locator("tr[data-evening]")).to_have_count(1)
    assert (totals(tab)["Nights watched"], totals(tab)["Seizure alerts"]) == ("1 of 14", "0")


def test_a_seizure_is_entered_for_a_night_without_a_recording_and_can_be_removed(browser, tmp_path):
    quiet_night(tmp_path, seconds=5)
    site = ReviewSite(tmp_path, host=clock(3))
    with closing(PageServer(site, Access())) as server, open_tab(browser, PHONE) as tab:
        tab.goto(server.url)
        tab.get_by_label("Began").fill("2031-07-22T03:15")
        tab.get_by_role("button", name="Add this seizure").click()
        expect(tab.locator(".feedback")).to_contain_text("Not saved. A seizure must last")
        tab.get_by_label("Minutes").fill("2")
        tab.keyboard.press("Enter")
        expect(tab.locator("h1")).to_have_text("Mon 21–Tue 22 Jul 2031")
        tab.fill(".case [name=end_s]", "03:16:30")
        give_verdict(tab, "real", event="added_seizure")
        expect(tab.locator(".case dd").last).to_have_text("1 min 30 s")
        tab.get_by_role("link", name="All nights").click()
        expect(tab.locator("#episodes")).to_contain_text("Mon 21–Tue 22 Jul, 03:15")
        assert (totals(tab)["Nights watched"], totals(tab)["Confirmed seizures"]) == ("1 of 3", "1")
        assert fits_the_screen(tab)

        tab.locator("#episodes a").click()
        tab.get_by_role("button", name="Remove").click()
        expect(tab.locator(".feedback")).to_contain_text("Removed.")
    assert len(CachedDiary(tmp_path).read()) == 1


def test_a_mark_stands_at_its_hour_and_leads_to_its_card(browser, url):
    with open_tab(browser, PHONE) as tab:
        tab.goto(url)
        assert fits_the_screen(tab)

        def middle(locator):
            box = locator.bounding_box()
            return box["x"] + box["width"] / 2

        two, three = (middle(tab.locator("thead text", has_text=hour)) for hour in ("02:00", "03:00"))
        mark = tab.locator("tr[data-evening='2031-07-20'] .mark.suppression")
        assert (middle(mark) - two) / (three - two) == pytest.approx(45.67 / 60, abs=0.03)
        mark.click()
        expect(tab.locator(".case:target")).to_have_attribute("data-event", "suppression")


def test_it_prints_on_one_page_without_its_controls(tab, url):
    tab.goto(url)
    assert len(re.findall(rb"/Type\s*/Page\b", tab.pdf(format="A4"))) == 1
    tab.emulate_media(media="print")
    tab.set_viewport_size({"width": 703, "height": 1000})
    assert fits_the_screen(tab)
    expect(tab.get_by_role("button", name="Print")).to_be_hidden()


@pytest.mark.parametrize("days", ["0", "1e9", "-3", "x", "nan"])
def test_a_wrong_period_is_refused(url, days):
    assert fetch(url, f"/?days={days}")[0] == 400


def test_gaps_too_brief_to_draw_still_lower_the_bar(tmp_path):
    player = recording(tmp_path, SMALL, clock=clock())
    for _ in range(60):
        player.feed(player.noise(3), lost_before=300)
    player.listener.close()
    markup = diary_page(CachedDiary(tmp_path).read(), folder_name="", today=BEDTIME.date())
    outline = re.findall(r'd="([^"]+)" class="watched"', markup)[-1]
    assert set(re.findall(r"V(\d+)H", outline)) <= {"4", "5", "6"}
    assert "V5H" in outline


def test_a_night_is_read_again_only_when_it_has_changed(tmp_path, monkeypatch):
    judge(eventful_night(tmp_path), "false")
    quiet_night(tmp_path, 1)
    before, read = snapshot(tmp_path), []
    CachedDiary(tmp_path).read()
    assert snapshot(tmp_path) == before
    monkeypatch.setattr(diary, "read_night", lambda each: read.append(each) or read_night(each))

    restarted = CachedDiary(tmp_path)
    assert restarted.read() == [diary_night(read_night(each)) for each in list_nights(tmp_path)]
    assert restarted.read()[0].tally.false_alerts == 1
    assert not read
    judge(find_parts(tmp_path)[0], "real")
    assert restarted.read()[0].tally.seizures == 1
    assert len(read) == 1


@pytest.mark.parametrize("damage", ["", "[]", '{"version": 1, "nights": {"a": {}}}', None])
def test_the_diary_needs_no_cache(tmp_path, monkeypatch, damage):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    quiet_night(tmp_path / "nights")
    if damage is None:
        (tmp_path / "cache").write_text("no folder")
    else:
        CachedDiary(tmp_path / "nights").read()
        next(tmp_path.glob("cache/*/diaries/*")).write_text(damage)
    assert [night.watched_s for night in CachedDiary(tmp_path / "nights").read()] == [30]
