import json
from contextlib import closing
from datetime import timedelta

import pytest
from click.testing import CliRunner

from edge.alerts import AlertSettings, open_alerts
from edge.commands.review import main
from edge.events import OpenConditions
from edge.labels.verdicts import night_labels
from edge.nights.night import read_part
from edge.pages.access import Access
from edge.pages.review import ReviewSite
from edge.pages.server import PageRequest, PageServer
from edge.recordings import Annotation
from edge.recordings.night_files import find_nights
from tests.edge.nights.helpers import (
    EVENING,
    SMALL,
    ManualClock,
    model_at_high_sensitivity,
    monitor_night,
    record_sample_night,
    recording,
)
from tests.edge.pages.browser import (
    PHONE,
    add_missed_seizure,
    confirm_no_other_seizure,
    expect,
    fetch,
    fits_the_screen,
    give_verdict,
    night_url,
    open_tab,
    serving,
)


def page_of(folder):
    return ReviewSite(folder)(PageRequest("GET /", {"night": find_nights(folder)[-1].name})).body


def test_a_person_reviews_a_night_on_a_phone(tmp_path, browser):
    night, _ = record_sample_night(tmp_path)
    with serving("review", tmp_path) as review, open_tab(browser, PHONE) as tab:
        tab.goto(night_url(review.url, night))
        expect(tab.locator("h1")).to_have_text("Sat 7–Sun 8 Mar 2026, 22:30 to 22:34")
        expect(tab.locator("main > .facts dd")).to_have_text(["3 min 20 s", "40 s", "2", "2"])
        expect(tab.locator("#blind")).to_contain_text("The board was unplugged")
        expect(tab.locator(".case").first).to_contain_text("Possible seizure <b>here</b>.")
        expect(tab.locator(".case h2")).to_have_text(["22:30:40 Seizure", "22:32:10 Seizure"])
        assert tab.locator(".case path.trace").count() == 16
        assert fits_the_screen(tab)

        tab.fill(".case [name=end_s]", "22:31:12.5")
        give_verdict(tab, "real")
        give_verdict(tab, "false", index=1)
        add_missed_seizure(tab, "22:33:35", "22:33:50")
        confirm_no_other_seizure(tab)
        tab.reload()
        expect(tab.locator("main > .facts dd").last).to_have_text("0")
    assert review.process.returncode == 0
    assert night_labels(night) == (
        Annotation(0, 10, "bckg"),
        Annotation(40, 32.5, "sz"),
        Annotation(130, 12, "bckg"),
        Annotation(215, 15, "sz"),
    )


def test_the_night_can_be_browsed_and_a_moment_picked_from_its_traces(tmp_path, tab):
    night, _ = record_sample_night(tmp_path)
    with closing(PageServer(ReviewSite(tmp_path), Access())) as server:
        tab.goto(night_url(server.url, night))
        tab.locator("#overview .plot > svg").first.click()
        expect(tab.locator("#browse .viewer")).to_contain_text("22:32:00")
        tab.locator("#browse").get_by_role("button", name="Pick").first.click()
        tab.locator("#browse .plot > svg").first.click()
        assert "22:31:59.5" <= tab.input_value("#browse [name=onset_s]") <= "22:32:00.5"
        tab.locator("#browse").get_by_role("button", name="Larger").click()
        expect(tab.locator("#browse .viewer")).to_contain_text("100 µV between rows")
        tab.get_by_role("button", name="Add this seizure").click()
        expect(tab.locator("#browse .feedback")).to_contain_text("the one at which it ends")


def test_it_shows_the_delay_to_each_acknowledgement(tmp_path):
    _, player = record_sample_night(tmp_path / "nights", state=tmp_path / "state")
    assert "unknown: not in the journal" in page_of(tmp_path / "nights")
    with closing(open_alerts(AlertSettings(), tmp_path / "state", OpenConditions())) as alerts:
        for index, event in enumerate(player.told("seizure")):
            alerts.on_event(event)
            if index == 0:
                alerts.acknowledge(by="button")
    page = page_of(tmp_path / "nights")
    assert page.index(" s, by button") < page.index("<dd>never")


def test_it_says_whether_the_clock_was_synchronized_and_when_it_jumped(tmp_path):
    clock = ManualClock(is_synchronized=False)
    player = recording(tmp_path, SMALL, clock=clock)
    player.play(20)
    player.say("marked_seizure", priority="low")
    player.settle()
    page = page_of(tmp_path)
    assert all(text in page for text in ("was not synchronized", "still being recorded", "Marked seizure"))
    clock.start, clock.is_synchronized = EVENING + timedelta(hours=1), True
    player.play(10)
    player.listener.close()
    assert "At 23:30:30 the clock jumped forward by 1 h 00 min" in page_of(tmp_path)


def test_a_restart_hides_neither_earlier_alerts_nor_the_time_between(tmp_path):
    for after in (timedelta(days=-1), timedelta(0), timedelta(hours=3)):
        record_sample_night(tmp_path, clock=ManualClock(EVENING + after))
    page = page_of(tmp_path)
    assert "recorded in 2 parts" in page
    assert "<dt>Blind</dt><dd>2 h 57 min</dd></div><div><dt>Seizure alerts</dt><dd>4<" in page
    assert '<a href="/?night=0001_2026-03-06_2230">Previous: Fri 6–Sat 7 Mar</a>' in page


def test_a_night_without_a_sample_still_has_its_page(tmp_path):
    recording(tmp_path).listener.close()
    assert "<dt>Watched</dt><dd>0 s" in page_of(tmp_path)


def test_it_follows_the_live_pages_rules_and_opens_only_its_own_nights(tmp_path):
    night, _ = record_sample_night(tmp_path / "nights")
    elsewhere, _ = record_sample_night(tmp_path / "elsewhere")
    seizure = json.dumps({"night": night.name, "onset_s": 1, "end_s": 9})
    with closing(PageServer(ReviewSite(night.parent), Access())) as server:
        assert fetch(server.url, "/seizure", body=seizure, Origin="http://other.example")[0] == 403
        assert fetch(server.url, Host="rebound.example")[0] == 403
        assert fetch(server.url, f"/?night=../elsewhere/{elsewhere.name}")[0] == 400
        assert fetch(server.url, "/verdict", body='{"id": "x", "opinion": ["real"]}')[0] == 400
        case = read_part(night).cases[0]
        verdict = {"night": night.name, "id": case.id, "opinion": "real", "onset_s": 1, "end_s": 9}
        refusal = fetch(server.url, "/verdict", body=json.dumps(verdict | {"seen_until_s": 9}))
        assert refusal[:2] == (400, "The request lacks revision. Reload the page.")
    assert night_labels(night) == ()


@pytest.mark.parametrize(("arguments", "message"), [([], "Which nights"), (["none"], "no recorded night")])
def test_without_nights_it_says_what_to_give(arguments, message):
    result = CliRunner().invoke(main, arguments)
    assert (result.exit_code, message in result.stderr) == (2, True)


@pytest.mark.parametrize("ends", [True, False])
def test_settling_is_shown_but_is_neither_blind_time_nor_an_alert(tmp_path, ends):
    player = recording(tmp_path, SMALL)
    player.say("settling", priority="low")
    player.play(60)
    if ends:
        player.say("settling", "end", priority="low", onset=0)
    player.play(30)
    player.listener.close()
    page = page_of(tmp_path)
    figures = {"Watched": "1 min 30 s", "Blind": "0 s", "Seizure alerts": 0, "Awaiting a verdict": 0}
    assert all(f"<dt>{name}</dt><dd>{value}</dd>" in page for name, value in figures.items())
    equipment = page.partition('id="equipment"')[2]
    length = "1 min 00 s" if ends else "1 min 30 s or more"
    assert all(f">{text}</td>" in equipment for text in ("Settling", length, "not needed"))


def test_it_names_the_models_and_draws_the_threshold_that_was_in_force(tmp_path):
    model = model_at_high_sensitivity(on=0.31)
    record_sample_night(tmp_path, models=[model])
    page = page_of(tmp_path)
    assert page.count("Seizure threshold, 0.31") == 4  # the overview, two alerts and the browser
    shown = page.partition('id="models"')[2]
    assert all(
        text in shown for text in (model.name, ">high<", "0.310", model.card.files["window.tflite"][:12])
    )


def test_a_night_that_does_not_name_its_models_gets_no_guessed_threshold(tmp_path):
    record_sample_night(tmp_path)
    page = page_of(tmp_path)
    assert "does not say which models" in page
    assert "Seizure threshold" not in page


def test_the_wait_for_the_board_can_be_browsed_and_a_seizure_seen_in_it_gets_no_label(tmp_path):
    night, site = monitor_night(tmp_path, (90, "no such port"), (12, "background")), ReviewSite(tmp_path)
    assert (
        ">no samples<"
        in site(PageRequest("GET /traces", {"night": night.name, "start_s": -80, "row_uv": 200})).body
    )
    site(PageRequest("POST /seizure", {"night": night.name, "onset_s": -60, "end_s": -30}))
    page = page_of(tmp_path)
    assert all(
        text in page for text in ("22:30:30 Added seizure", "No label covers the 30 s", "no such port")
    )
    assert night_labels(night) == ()
