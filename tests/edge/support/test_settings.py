from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal

import pytest

from edge.events import Priority
from edge.support.settings import (
    NonBlankText,
    Range,
    Share,
    check_fields,
    check_table,
    defaults_of,
    hints_from_defaults,
    read_table,
)
from firmware_bridge.errors import InputError


@dataclass(frozen=True)
class Lamp:
    pin: Annotated[int, Range(at_least=0, at_most=27)] | None = None
    colour: Literal["red", "amber", "green"] = "red"
    priority: Priority = Priority.LOW
    brightness: Share = 0.5
    blink: bool = False
    name: NonBlankText = field(default_factory=lambda: "lamp")
    log: Path | None = None
    keys: tuple[str, ...] = field(default=(), repr=False)

    def __post_init__(self):
        check_fields(self, where="[lamp]")


def read(table, flags=None, **options):
    return read_table(Lamp, table, flags, where="[lamp]", **options)


def test_values_take_the_types_of_their_hints():
    lamp = read({"pin": 4.0, "priority": "high", "keys": "one", "brightness": 1})
    assert (repr(lamp.pin), lamp.keys, lamp.brightness) == ("4", ("one",), 1)
    assert lamp.priority is Priority.HIGH


def test_only_the_flags_that_were_given_replace_the_table():
    table = {"pin": 4, "blink": True, "colour": "green", "keys": ["a"]}
    lamp = read(table, {"pin": 0, "blink": False, "colour": None, "keys": ()})
    assert lamp == Lamp(pin=0, blink=False, colour="green", keys=("a",))


def test_a_path_in_a_file_starts_at_its_folder_and_a_flags_path_does_not(tmp_path):
    assert read({"log": "a"}, folder=tmp_path).log == tmp_path / "a"
    assert read({"log": "a"}, {"log": Path("b")}, folder=tmp_path).log == Path("b")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"Color": "red"}, "'Color' is not a setting of [lamp]. Did you mean colour?"),
        ({"xyz": 1}, "Use one of: pin, colour, priority"),
        ({"pin": 28}, "In [lamp], pin must be a whole number from 0 to 27, not 28."),
        ({"pin": 1.5}, "a whole number"),
        ({"pin": True}, "a whole number"),
        ({"pin": "4"}, "not '4'. Write it without quotes."),
        ({"colour": "blue"}, "red, amber or green, not 'blue'."),
        ({"priority": ["low"]}, "low, medium or high"),
        ({"brightness": 0}, "a number above 0 and at most 1"),
        ({"brightness": float("nan")}, "a number"),
        ({"brightness": None}, "a number"),
        ({"blink": 1}, "true or false"),
        ({"name": " "}, "not blank"),
        ({"log": ""}, "a path"),
    ],
)
def test_a_mistake_is_refused_with_its_cure(table, message):
    with pytest.raises(InputError) as caught:
        read(table)
    assert message in str(caught.value)


def test_a_dataclass_that_is_built_directly_is_checked_too():
    with pytest.raises(InputError, match="from 0 to 27"):
        Lamp(pin=-1)


def test_no_message_shows_a_secret():
    with pytest.raises(InputError, match="keys must be a list") as caught:
        read({"keys": ["s3cret", 3]})
    assert "s3cret" not in str(caught.value)


def test_text_from_a_command_line_takes_the_type_of_the_default():
    hints = hints_from_defaults({"epochs": 20, "rate": 0.1, "augment": False, "split": "person"})
    text = {"epochs": " 3", "rate": 1, "augment": "True", "split": 7}
    parsed = check_table(text, hints, where="training", from_text=True)
    assert repr(parsed) == "{'epochs': 3, 'rate': 1.0, 'augment': True, 'split': '7'}"
    for wrong in ({"epochs": "2.5"}, {"epochs": "-1"}, {"rate": "inf"}, {"augment": "yes"}):
        with pytest.raises(InputError, match="must be"):
            check_table(wrong, hints, where="training", from_text=True)


@pytest.mark.parametrize(
    ("table", "message"), [({}, "Add folds"), ("x", "as a table"), ({"folds": 1}, "a list or text")]
)
def test_a_table_without_a_dataclass_is_checked_by_its_hints(table, message):
    with pytest.raises(InputError, match=message):
        check_table(table, {"folds": list | str}, where="the study", required=["folds"])


def test_every_key_is_listed_with_its_default():
    assert defaults_of(Lamp) == vars(Lamp())
