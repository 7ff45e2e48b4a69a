"""The review page in a real browser: nothing moves, nothing typed is lost, and nothing unseen is a label."""

import re
import shutil
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest

from edge.labels.verdicts import night_labels, read_review
from edge.pages.access import Access
from edge.pages.review import ReviewSite
from edge.pages.server import PageServer
from edge.recordings import Annotation
from edge.recordings.night_files import find_nights
from edge.synthetic import SyntheticEeg, script
from tests.edge.nights.helpers import (
    EVENING,
    RAILS_UV,
    SMALL,
    ManualClock,
    record_sample_night,
    recording,
    wait_until,
)
from tests.edge.pages.browser import (
    DESKTOP,
    PHONE,
    add_missed_seizure,
    confirm_no_other_seizure,
    expect,
    fits_the_screen,
    give_verdict,
    night_url,
    open_tab,
)

LEGEND_LOOKS = """legends => legends.map(legend => [...legend.querySelectorAll("i")].map(key => {
    const style = getComputedStyle(key);
    return [style.backgroundColor, style.borderTop].join();
}))"""


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    return record_sample_night(tmp_path_factory.mktemp("sample"))[0]


@pytest.fixture
def night(sample, tmp_path):
    """Alerts at 22:30:40 and 22:32:10, and no signal from 22:33:00 to 22:33:20."""
    return shutil.copytree(sample, tmp_path / sample.name)


@contextmanager
def reviewing(browser, root, viewport=DESKTOP):
    with closing(PageServer(ReviewSite(root), Access())) as server, open_tab(browser, viewport) as tab:
        tab.goto(night_url(server.url, find_nights(root)[-1]))
        yield tab


def stored(folder):
    return sorted((each.onset_s, each.end_s, each.opinion) for each in read_review(folder).verdicts.values())


def press(card, name):
    card.get_by_role("button", name=name, exact=True).click()


def test_a_save_shows_its_progress_and_moves_neither_the_page_nor_the_focus(browser, night):
    with reviewing(browser, night.parent, PHONE) as tab:
        card = tab.locator(".case").nth(1)
        real = card.get_by_role("button", name="Real")
        card.locator("[name=onset_s]").fill("22:30:10")  # This puts it before the other card.
        real.scroll_into_view_if_needed()
        before, held = real.bounding_box(), []
        tab.route("**/verdict", lambda route: held.append(route))
        with tab.expect_request("**/verdict"):
            real.dblclick()
        expect(card.locator(".feedback")).to_have_text("Saving…")
        expect(real).to_have_attribute("aria-busy", "true")
        wait_until(lambda: tab.evaluate("true") and held)[0].continue_()
        expect(card.locator(".feedback")).to_have_text("Saved as real.")
        expect(card.locator(".viewer")).to_contain_text("Confirmed by you")
        expect(real).to_be_focused()
        assert real.bounding_box() == pytest.approx(before, abs=1)

        tab.unroute("**/verdict")
        tab.mouse.click(before["x"] + before["width"] - 3, before["y"] + before["height"] / 2)
        expect(card.locator(".feedback")).to_have_text("Saved as real.")
        assert stored(night) == [(10, 142, "real")]

        add = tab.get_by_role("button", name="Add this seizure")
        tab.fill("#browse [name=onset_s]", "22:33:35")
        tab.fill("#browse [name=end_s]", "22:33:50")
        add.scroll_into_view_if_needed()
        before = add.bounding_box()
        add.dblclick()
        expect(tab.locator(".case")).to_have_count(3)
        assert add.bounding_box() == pytest.approx(before, abs=1)

        added = tab.locator("[data-event=added_seizure]")
        remove = added.get_by_role("button", name="Remove")
        remove.scroll_into_view_if_needed()
        before = remove.bounding_box()
        remove.dblclick()
        expect(added.locator(".feedback")).to_have_text("Removed. Undo")
        assert remove.bounding_box() == pytest.approx(before, abs=1)
        assert stored(night) == [(10, 142, "real")]


def test_correcting_an_added_seizure_adds_no_second_and_its_removal_can_be_undone(browser, night):
    with reviewing(browser, night.parent, PHONE) as tab:
        browse, card = tab.locator("#browse"), tab.locator("[data-event=added_seizure]")
        add_missed_seizure(tab, "22:33:35", "22:33:50")
        expect(browse.locator("[name=end_s]")).to_have_value("")
        browse.locator("[name=onset_s]").fill("22:33:35")
        browse.locator("[name=end_s]").fill("22:33:55")
        press(browse, "Add this seizure")
        expect(card.locator("[name=end_s]")).to_have_value("22:33:55.0")
        assert stored(night) == [(215, 235, "real")]

        browse.get_by_role("link", name="Correct or remove it").click()
        expect(card).to_be_focused()
        give_verdict(tab, "unsure", event="added_seizure")
        press(card, "Remove")
        expect(card.locator(".feedback")).to_have_text("Removed. Undo")
        assert stored(night) == []
        press(card, "Undo")
        expect(card.locator(".feedback")).to_have_text("Restored.")
        assert stored(night) == [(215, 235, "unsure")]
        give_verdict(tab, "real", event="added_seizure")


def test_a_seizure_can_be_entered_before_between_across_and_after_the_recordings(browser, night):
    second, _ = record_sample_night(night.parent, clock=ManualClock(EVENING + timedelta(minutes=10)))
    with reviewing(browser, night.parent) as tab:
        for times in (("13:00", "13:01"), ("22:35", "22:36"), ("11:00", "11:02")):
            add_missed_seizure(tab, *times)
            expect(tab.locator("#browse [name=end_s]")).to_have_value("")
        expect(tab.locator(".case", has_text="The monitor was off")).to_have_count(3)
        tab.fill("#browse [name=onset_s]", "22:39:00")
        tab.fill("#browse [name=end_s]", "22:40:20")
        tab.keyboard.press("Enter")
        expect(tab.locator("[data-event=added_seizure]")).to_have_count(4)
    assert stored(night) == [(-34_200, -34_140, "real"), (300, 360, "real")]
    assert stored(second) == [(-60, 20, "real"), (44_400, 44_520, "real")]
    assert (night_labels(night), night_labels(second)) == ((), (Annotation(0, 20, "sz"),))


def test_a_correction_outlives_other_saves_a_dead_server_and_a_reload(browser, night):
    with reviewing(browser, night.parent) as tab:
        card, questions = tab.locator(".case").first, []
        end, feedback = card.locator("[name=end_s]"), card.locator(".feedback")
        end.fill("22:31:12.5")
        end.press("Enter")
        give_verdict(tab, "false", index=1)
        expect(feedback).to_contain_text("Not saved yet")
        assert stored(night) == [(130, 142, "false")]

        tab.route("**/verdict", lambda route: route.abort())
        press(card, "Real")
        expect(feedback).to_contain_text("may not be saved")
        tab.unroute("**/verdict")
        tab.on("dialog", lambda dialog: (questions.append(dialog.type), dialog.accept()))
        tab.reload()
        expect(end).to_have_value("22:31:12.5")
        expect(feedback).to_contain_text("Not saved yet")
        assert questions == ["beforeunload"]

        give_verdict(tab, "real")
        assert stored(night)[0] == (40, 72.5, "real")
        end.fill("22.31.15")
        end.press("Enter")
        expect(end).to_have_value("22:31:15.0")
        expect(end).to_be_focused()
        assert stored(night)[0] == (40, 75, "real")

        press(card, "Take back")
        expect(feedback).to_contain_text("Taken back. The times above are not saved")
        expect(end).to_have_value("22:31:15.0")


def test_a_stale_tab_overwrites_only_when_told_to(browser, night):
    with reviewing(browser, night.parent) as tab:
        stale = tab.context.new_page()
        stale.goto(tab.url)
        card = stale.locator(".case").first
        card.locator("[name=onset_s]").fill("22:30:35")
        tab.locator(".case [name=end_s]").first.fill("22:31:20")
        give_verdict(tab, "real")
        give_verdict(stale, "false", index=1)  # This shows the change, but does not settle it.
        for _ in range(2):
            press(card, "Unsure")
            expect(card.locator(".feedback")).to_contain_text("another page: real, 22:30:40.0 to 22:31:20.0")
            assert stored(night)[0] == (40, 80, "real")
        press(card, "Replace it")
        expect(card.locator(".feedback")).to_have_text("Saved as unsure.")
        assert stored(night)[0] == (35, 70, "unsure")

        card = tab.locator(".case").first
        press(card, "False")
        press(card, "Keep that")
        expect(card.locator("[name=onset_s]")).to_have_value("22:30:35.0")
        assert stored(night)[0] == (35, 70, "unsure")


def test_what_is_said_while_recording_covers_only_what_the_page_showed(browser, tmp_path):
    player = recording(tmp_path, SMALL)
    player.play(110)
    player.say("seizure", onset=100)
    player.play(11)
    player.settle()
    with reviewing(browser, tmp_path) as tab:
        card, (night,) = tab.locator(".case"), find_nights(tmp_path)
        expect(card).to_contain_text("still going on")
        player.play(79)
        player.say("seizure", "end", onset=100, duration_s=100)
        player.play(100)
        player.listener.close()

        give_verdict(tab, "false")
        expect(card).to_contain_text("It went on until 22:33:20.0, and your verdict")
        press(tab, "There was no other seizure up to 22:32:00")
        expect(tab.locator("#labels")).to_contain_text("does not cover the 3 min 00 s recorded since")
        expect(tab.locator("#figures dd").last).to_have_text("1")
        assert night_labels(night) == (Annotation(0, 90, "bckg"), Annotation(100, 20, "bckg"))

        press(card, "Include the rest")
        press(card, "False")
        expect(tab.locator("#figures dd").last).to_have_text("0")
        assert night_labels(night) == (Annotation(0, 200, "bckg"),)


def test_a_restarted_night_is_one_page_that_damage_does_not_block_and_a_keyboard_can_work(browser, tmp_path):
    for hours in range(6):
        record_sample_night(tmp_path, clock=ManualClock(EVENING + timedelta(hours=hours)))
    recording(tmp_path, SMALL, clock=ManualClock(EVENING + timedelta(hours=6))).listener.close()
    folders = find_nights(tmp_path)
    (folders[0] / "verdicts.json").write_text("{")
    (folders[1] / "night.json").write_text("{")
    with reviewing(browser, tmp_path) as tab:
        expect(tab.locator("#figures dd").nth(2)).to_have_text("10")
        expect(tab.locator("#damage .note")).to_contain_text(
            ["night.json is damaged", "verdicts.json is damaged"]
        )
        press(tab.locator(".case").first, "Real")
        expect(tab.locator(".case .feedback").first).to_contain_text("Not saved")
        assert (folders[0] / "verdicts.json").read_text() == "{"

        card = tab.locator(".case").last
        tab.locator("#episodes a").nth(8).focus()
        for key in ("Tab", "Enter"):
            tab.keyboard.press(key)
        expect(card).to_be_focused()
        expect(card.locator("path.trace")).to_have_count(8)
        expect(card.locator("h2")).to_be_in_viewport()
        for key in (*["Tab"] * 15, "Space"):
            tab.keyboard.press(key)
        expect(card).to_have_attribute("data-opinion", "false")
        add_missed_seizure(tab, "01:33:35", "01:33:50")
        confirm_no_other_seizure(tab)
        assert (stored(folders[5]), stored(folders[3])) == ([(130, 142, "false")], [(215, 230, "real")])
        assert [read_review(each).clear_until_s for each in folders[2:]] == [240] * 4 + [0]

        plot = tab.locator("#overview .plot > svg").first
        plot.click(position={"x": plot.bounding_box()["width"] * (2 * 3600 + 120) / (6 * 3600), "y": 20})
        expect(tab.locator("#browse .viewer > div")).to_have_attribute("data-part", folders[2].name)


def test_fields_and_axis_keep_one_scale_on_a_fast_board_when_summer_time_ends(browser, tmp_path):
    class Clock(ManualClock):
        def now(self):
            now = super().now()
            return now.astimezone(timezone(timedelta(hours=2 if now.hour < 1 else 1)))

    player = recording(tmp_path, SMALL, clock=Clock(datetime(2026, 10, 25, 0, 57, tzinfo=UTC)))
    for _ in range(40):
        player.clock.seconds -= 0.2
        player.play(10)
    player.listener.close()
    with reviewing(browser, tmp_path) as tab:
        tab.fill("#browse [name=shown]", "02:02:00")
        tab.keyboard.press("Enter")
        tick = tab.locator("#browse .plot").first.locator("text.x", has_text="02:02:05")
        tab.locator("#browse").get_by_role("button", name="Pick").first.click()
        box = tick.bounding_box()
        tab.mouse.click(box["x"] + box["width"] / 2, box["y"] - 30)
        expect(tab.locator("#browse [name=onset_s]")).to_have_value(re.compile(r"02:02:0(4\.9|5\.[01])"))
        add_missed_seizure(tab, "02:02:05", "02:02:35")
        expect(tab.locator(".case h2")).to_have_text("02:02:05 Added seizure")
    assert stored(*find_nights(tmp_path))[0][:2] == pytest.approx((305 / 0.98, 335 / 0.98), abs=0.05)


@pytest.mark.parametrize(
    ("end", "message"),
    [("22:33:35.0", "at least 1 s"), ("215", "time of day"), ("22:31", "at least 1 s")],
)
def test_a_wrong_time_is_refused_in_the_pages_own_scale(browser, night, end, message):
    with reviewing(browser, night.parent) as tab:
        tab.fill("#browse [name=onset_s]", "22:33:35")
        tab.fill("#browse [name=end_s]", end)
        tab.keyboard.press("Enter")
        expect(tab.locator("#browse .feedback")).to_contain_text(message)
    assert stored(night) == []


def test_on_a_phone_faults_picks_and_suppression_are_drawn_apart_and_no_text_is_cut_off(browser, tmp_path):
    uv = SyntheticEeg(script(("background", 80), ("seizure", 20), ("suppression", 20))).read(0, 30_000)
    uv[0, 1250:2500], uv[7, 3000:4000] = RAILS_UV[1], np.nan
    player = recording(tmp_path)
    for kind in ("settling", "bad_electrode"):
        player.say(kind, priority="low", detail="Fp1 is railed, and is left out. Check its contact.")
    player.feed(uv)
    for kind, onset_s in (("seizure", 80), ("suppression", 100), ("slow_activity", 118)):
        player.say(kind, onset=onset_s)
        player.say(kind, "end", onset=onset_s, duration_s=20)
    player.listener.close()
    with reviewing(browser, tmp_path, PHONE) as tab:
        browse = tab.locator("#browse")
        expect(browse.locator("text.fault")).to_have_text(["railed", "no samples", "railed", "no samples"])
        tab.fill("#browse [name=onset_s]", "22:30:05")
        tab.fill("#browse [name=end_s]", "22:30:10")
        picked, railed = (browse.locator(name).first.bounding_box() for name in (".picked", "rect.fault"))
        assert (picked["x"], picked["width"]) == pytest.approx((railed["x"], railed["width"]), abs=3)
        press(browse, "Add this seizure")
        expect(browse.locator("rect.span.info")).to_have_count(1)
        expect(browse.locator(".picked")).to_have_count(0)

        panels = tab.locator("[data-event=suppression] .comparison figure")
        expect(panels).to_contain_text(["50 µV between rows, negative up"] * 2)
        background_uv, suppression_uv = (
            int(re.search(r"(\d+) µV peak", t)[1]) for t in panels.all_inner_texts()
        )
        assert suppression_uv < 10 < 25 < background_uv

        looks = tab.locator(".legend").evaluate_all(LEGEND_LOOKS)
        assert max(map(len, looks)) == 6
        assert all(len(set(each)) == len(each) for each in looks)
        assert fits_the_screen(tab)
        assert tab.evaluate(
            "[...document.querySelectorAll('.scroll')].every(t => t.scrollWidth <= t.clientWidth)"
        )
