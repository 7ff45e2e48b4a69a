import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from edge.recordings import Annotation, ReadOptions, spreadsheet_safe
from edge.recordings.text import cells
from firmware_bridge.errors import InputError
from tests.edge.recordings.samples import opened, whole

UV = np.random.default_rng(0).normal(0, 900, (2, 30)).round(2)
CLEAN = "time,Fp1,F7\n" + "".join(f"{i / 200:.3f},{a:.2f},{b:.2f}\n" for i, (a, b) in enumerate(UV.T))
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
MICROVOLTS = ReadOptions(unit="uV")
AS_SAVED = {
    "clean": CLEAN,
    "decimal commas": GERMAN,
    "thousands points": re.sub(r"(\d)(\d{3},)", r"\1.\2", GERMAN),
    "thousands spaces": re.sub(r"(\d)(\d{3},)", "\\1\u00a0\\2", GERMAN),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "byte-order mark": "\ufeff" + CLEAN,
    "UTF-16": CLEAN.encode("utf-16"),
    "Windows code page": ("Größe\n" + CLEAN).encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "title rows": "Night 3 of 2026,,\nAge,34,\n,,\n# exported: today\n" + CLEAN,
    "Excel's separator line": "sep=;\n" + GERMAN,
    "NumPy's header": "# " + CLEAN,
    "units row": CLEAN.replace("F7\n", "F7\ns,µV,µV\n"),
    "dashes for units": CLEAN.replace("F7\n", "F7\n-,-,-\n"),
    "accountants' negatives": re.sub(r"-([\d.]+)", r"(\1)", CLEAN),
    "dates in words and a total": re.sub(r"\n0\.", "\n13 Jan 2026 10:00:00.", CLEAN) + "Total,1,2\n",
    "line break in a remark": CLEAN.replace("\n", ",ok\n").replace("ok\n0.050", '"a\nb"\n0.050'),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", " \n "),
    "letter case": CLEAN.upper(),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "separator after the rows only": re.sub(r"(\d\.\d\d)\n", "\\1,\n", CLEAN),
    "total row": CLEAN + "Total,1,2\n",
    "minus sign": CLEAN.replace("-", "−"),
    "no final newline": CLEAN.rstrip(),
    "zeros after a power cut": CLEAN + "\0" * 100_000,
}


def timed(times, header="time"):
    return f"{header},Fp1\n" + "".join(f"{time},{row}\n" for row, time in enumerate(times))


@pytest.mark.parametrize("form", AS_SAVED)
def test_text_as_saved_reads_like_a_clean_file(tmp_path, form):
    recording = opened(tmp_path, AS_SAVED[form], MICROVOLTS)
    assert [label.upper() for label in recording.info.labels] == ["FP1", "F7"]
    assert recording.info.rate_hz == 200
    assert_array_equal(whole(recording), UV)


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "inf", "#N/A", "#DIV/0!"])
def test_an_empty_cell_is_a_gap(tmp_path, cell):
    recording = opened(tmp_path, f"Fp1,F7\n{cell},2\n3,{cell}\n5,6\n")
    assert_array_equal(whole(recording), [[np.nan, 3, 5], [2, np.nan, 6]])


def test_a_run_of_empty_rows_is_a_gap_but_one_is_a_blank_row(tmp_path):
    recording = opened(tmp_path, "Fp1,F7\n1,1\n,\n2,2\n,\n,\n,\n3,3\n,\n,\n,\n")
    assert_array_equal(whole(recording)[0], [1, 2, np.nan, np.nan, np.nan, 3])
    assert len(recording.warnings) == 2


def test_a_file_may_begin_with_a_long_gap(tmp_path):
    uv = whole(opened(tmp_path, "Fp1,F7\n" + "NaN,NaN\n" * 500 + "1,2\n"))
    assert np.argwhere(~np.isnan(uv)).tolist() == [[0, 500], [1, 500]]


def test_the_row_numbers_that_r_writes_are_no_channel(tmp_path):
    assert_array_equal(whole(opened(tmp_path, '"Fp1" "F7"\n"1" 5 6\n"2" 7 8\n')), [[5, 7], [6, 8]])


def test_one_column_with_decimal_commas_is_one_channel(tmp_path):
    assert_array_equal(whole(opened(tmp_path, "Cz\n1,5\n-2,25\n")), [[1.5, -2.25]])


@pytest.mark.parametrize("header", ["", "0,1,2\n", "My recording\n"])
def test_unnamed_columns_get_placeholders_or_the_given_electrodes(tmp_path, header):
    text = header + "1.5,2.5,3.5\n4.5,5.5,6.5\n"
    assert opened(tmp_path, text).info.labels == ("ch1", "ch2", "ch3")
    recording = opened(tmp_path, text, ReadOptions(200, "mV", ("-", "C3", "C4")))
    assert recording.info.labels == ("C3", "C4")
    assert_array_equal(whole(recording), [[2500, 5500], [3500, 6500]])


@pytest.mark.parametrize(
    "head",
    [
        "# Sample rate: 250 Hz\n# Unit: mV\nFp1,F7",
        "fs=250\nFp1 (mV),F7 [mV]",
        "Sampling frequency,250\nFp1_mV,F7_mV",
        "Rate: 0.25 kHz\nFp1,F7\nmV,mV",
    ],
)
def test_a_table_may_state_its_own_rate_and_unit(tmp_path, head):
    recording = opened(tmp_path, f"{head}\n1,2\n3,4\n5,6\n", ReadOptions())
    assert (recording.info.rate_hz, recording.info.labels) == (250, ("Fp1", "F7"))
    assert whole(recording)[:, 0].tolist() == [1000, 2000]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("Fp1,F7\n1,2\n", ReadOptions(), r"rate or its unit\. Give --rate HZ and --unit"),
        (CLEAN, ReadOptions(), r"its unit\. Give --unit"),
        (timed(range(0, 80, 4)), MICROVOLTS, r"rate\. Give --rate HZ\.$"),
        ("Fp1,F7\n1,2\n3,4x\n5,6\n", None, "line 3: '4x' is not a number"),
        ("Fp1,F7\n1,2\n3,4,5\n5,6\n", None, "line 3: 3 cells"),
        ("Fp1,F7\n1,5,2,5\n3,5,4,5\n", None, "semicolons"),
        ("Fp1\tF7\n1,234\t2,345\n", None, "decimals or thousands"),
        ('Fp1,note\n1,"a\n2,b\n3,c\n', None, "line 2: a quote is not closed"),
        ("time,Fp1\n0 s,1\n1 s,2\n", MICROVOLTS, "times such as '1 s'"),
        ("Fp1,F7\n", None, "no rows of samples"),
        ("1," * 2000 + "1\n", None, "limit: 1024"),
        ("1" * 70_000, None, "over 65536 characters"),
        (bytes(range(256)), None, "format that cannot be read"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_is_missing_or_ambiguous_is_named(tmp_path, text, options, message):
    with pytest.raises(InputError, match=message):
        opened(tmp_path, text, options or ReadOptions(200, "uV"))


@pytest.mark.parametrize(
    ("header", "write"),
    [
        ("time", lambda t: f"{t:.3f}"),
        ("t", lambda t: f"{t:.2f}"),
        ("Time (ms)", lambda t: f"{t * 1000:.0f}"),
        ("timestamp", lambda t: f"{(1.7e9 + t) * 1000:.0f}"),
        ("when", lambda t: f"2026-01-13 10:00:{t:06.3f}"),
        ("clock", lambda t: f"13/01/2026 10:00:{t:06.3f}"),
    ],
)
@pytest.mark.parametrize("rate_hz", [128, 250, 256])
def test_rounded_times_give_the_rate_and_the_gap(tmp_path, header, write, rate_hz):
    rows = np.r_[0:1500, 1600:3000]
    recording = opened(tmp_path, timed(map(write, rows / rate_hz), header), MICROVOLTS)
    assert recording.info.rate_hz == rate_hz
    first, second = recording.blocks()
    assert first.uv.shape[1] == 1500
    assert second.lost_before == pytest.approx(100, abs=1)


def test_a_late_burst_that_catches_up_is_no_gap(tmp_path):
    times = np.arange(2000) / 200
    times[1000:1100] = times[1100]
    assert opened(tmp_path, timed(times.round(3)), MICROVOLTS).duration_s == 10


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_piece_that_ends_within_a_character_does_not_change_the_encoding(tmp_path, monkeypatch, encoding):
    text = "time,Cz,marker\n" + "".join(f"{i / 200},{i},癫痫发作\n" for i in range(100))
    for characters in range(300, 324):
        monkeypatch.setattr(cells, "PIECE_CHARACTERS", characters)
        assert opened(tmp_path, text.encode(encoding), MICROVOLTS).annotations == (
            Annotation(0, 0.5, "癫痫发作"),
        )


def test_the_size_of_the_pieces_changes_nothing(tmp_path, monkeypatch):
    rows = np.r_[0:700, 701:1500, 1600:2200]
    text = "time,Cz,marker\n" + "".join(f"{i / 200},{i},{'sz' * (1000 <= i < 1800)}\n" for i in rows.tolist())
    expected = np.full(2200, np.nan)
    expected[rows] = rows
    for characters in (1 << 20, 997, 301):
        monkeypatch.setattr(cells, "PIECE_CHARACTERS", characters)
        recording = opened(tmp_path, text, MICROVOLTS)
        assert_allclose(whole(recording, 0.3)[0], expected)
        assert recording.annotations == (Annotation(5, 4, "sz"),)


@pytest.mark.parametrize(
    ("text", "cell"),
    [
        ("Fp1-F7", "Fp1-F7"),
        ("=1+1", "'=1+1"),
        (" @SUM(A1)", " '@SUM(A1)"),
        ("\t-2", " '-2"),
        ("a;=b,+c", "a;'=b,'+c"),
        ("two\nlines", "two lines"),
    ],
)
def test_text_cannot_become_a_formula(text, cell):
    assert spreadsheet_safe(text) == cell


@pytest.mark.parametrize(
    "options",
    [
        {"rate_hz": 0},
        {"rate_hz": np.nan},
        {"unit": "mA"},
        {"electrodes": ("Q9",)},
        {"electrodes": ("T3", "T7")},
    ],
)
def test_bad_options_name_their_flag(options):
    with pytest.raises(InputError, match=r"^--"):
        ReadOptions(**options)
