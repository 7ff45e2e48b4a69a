from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.labels import Entry
from firmware_bridge.errors import InputError
from train.data.split import PARTS, split_entries


def split(held, *, by="person", fold=0, seed=0):
    entries = [Entry(Path(f"{person}-{run}.edf"), person, "site", ()) for person in held for run in (1, 2)]
    return split_entries(
        entries, [held[entry.person] for entry in entries], by=by, folds=5, fold=fold, seed=seed
    )


def people(with_both, background_only, seizures_only=0):
    kinds = [{0, 1}] * with_both + [{0}] * background_only + [{1}] * seizures_only
    return {f"p{number}": kind for number, kind in enumerate(kinds)}


@given(st.integers(3, 20), st.integers(0, 30), st.integers(0, 4), st.integers(0, 9))
def test_each_person_is_in_one_part_and_each_part_has_each_class(both, background, fold, seed):
    held = people(both, background)
    parts = [getattr(split(held, fold=fold, seed=seed), part) for part in PARTS]
    assert sorted(name for part in parts for name in part) == sorted(held)
    assert all(set().union(*(held[name] for name in part)) == {0, 1} for part in parts)


def test_people_who_have_one_class_each_can_be_split():
    assert len(split(people(0, 3, 3)).test) == 2


def test_the_folds_test_everyone_once():
    held = people(12, 9, 2)
    assert sorted(name for fold in range(5) for name in split(held, fold=fold).test) == sorted(held)


def test_too_few_people_are_refused_with_the_cure():
    with pytest.raises(InputError, match=r"Too few people.*only 2 of the 9.*Add"):
        split(people(2, 7))


def test_unknown_people_need_an_explicit_split_by_file():
    with pytest.raises(InputError, match="--split file"):
        split({None: {0, 1}})
    assert split(people(3, 0), by="file").leaks


@pytest.mark.parametrize("fold", range(5))
def test_people_who_are_kept_together_share_a_part(fold):
    held = people(10, 10)
    entries = [Entry(Path(f"{person}.edf"), person, "site", ()) for person in held]
    twins = {"p11", "p12"}
    dealt = split_entries(
        entries, [*held.values()], by="person", folds=5, fold=fold, seed=0, together=[twins]
    )
    parts = [set(getattr(dealt, part)) for part in PARTS]
    assert any(twins <= part for part in parts)
    assert set().union(*parts) == set(held)
