from contextlib import suppress
from datetime import datetime

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from edge.labels import find_corpus
from edge.recordings import Annotation, ReadOptions, brainvision, open_recording
from firmware_bridge.errors import InputError
from tests.edge.recordings.damage import damaged
from tests.edge.recordings.samples import save, whole

COUNTS = np.random.default_rng(0).integers(0, 3000, (3, 500))
UV = COUNTS * [[0.1], [0.5], [2.0]]
CHANNELS = "Ch1=Fp1,,0.1,µV\nCh2=F7,,0.0005,mV\nCh3=T7,,2000,nV\n"
MARKERS = (
    "Mk1=New Segment,,1,1,0,20260113223005500000\nMk2=Comment,seizure,101,200,0\nMk3=Stimulus,S  1,401,1,0\n"
)
DTYPES = {"INT_16": "<i2", "INT_32": "<i4", "IEEE_FLOAT_32": "<f4", "UINT_16": "<u2", "IEEE_FLOAT_64": "<f8"}


def header(layout="MULTIPLEXED", form="BinaryFormat=INT_16", channels=CHANNELS, common=""):
    kind = "Binary" if "Binary" in form else "ASCII"
    return (
        "Brain Vision Data Exchange Header File Version 1.0\n; a remark\n\n[Common Infos]\nCodepage=UTF-8\n"
        f"DataFile=a.eeg\nMarkerFile=a.vmrk\nDataFormat={kind.upper()}\nDataOrientation={layout}\n{common}\n"
        f"NumberOfChannels=3\nSamplingInterval=5000\n\n[{kind} Infos]\n{form}\n\n"
        f"[Channel Infos]\n{channels}\n"
        "[Comment]\n\nA m p l i f i e r  S e t u p\n============================\n"
    )


def write(folder, text=None, samples=None, markers=MARKERS):
    save(folder / "a.eeg", COUNTS.T.astype("<i2").tobytes() if samples is None else samples)
    save(folder / "a.vmrk", f"Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\n{markers}")
    return save(folder / "a.vhdr", text or header())


def as_text(rows, number="{:.1f}"):
    return "".join(" ".join(map(number.format, row)) + "\n" for row in rows)


@pytest.mark.parametrize("layout", ["MULTIPLEXED", "VECTORIZED"])
@pytest.mark.parametrize("form", DTYPES)
def test_each_binary_layout_has_each_channels_resolution_and_unit(tmp_path, layout, form):
    stored = (COUNTS.T if layout == "MULTIPLEXED" else COUNTS).astype(DTYPES[form]).tobytes()
    path = write(tmp_path, header(layout, f"BinaryFormat={form}", common="DataPoints=500"), stored)
    recording = open_recording(path)
    assert (recording.info.labels, recording.info.rate_hz) == (("Fp1", "F7", "T7"), 200)
    assert_allclose(whole(recording, 0.33), UV)
    assert_allclose(recording.first_values(), UV[:, :5])
    assert not recording.warnings
    if form not in ("UINT_16", "IEEE_FLOAT_64"):
        raw = mne.io.read_raw_brainvision(path, verbose="error")
        assert_allclose(whole(recording), raw.get_data() * 1e6, rtol=1e-6)
        assert [note.onset_s for note in recording.annotations] == list(raw.annotations.onset[-2:])


def test_byte_order_and_offsets(tmp_path):
    form = "BinaryFormat=INT_16\nUseBigEndianOrder=YES\nDataOffset=5\nChannelOffset=3\nTrailerSize=7"
    stored = b"12345" + b"".join(b"abc" + row.astype(">i2").tobytes() for row in COUNTS) + b"1234567"
    assert_allclose(whole(open_recording(write(tmp_path, header("VECTORIZED", form), stored))), UV)


@pytest.mark.parametrize(
    ("layout", "form", "text"),
    [
        ("MULTIPLEXED", "SkipLines=1", "Fp1 F7 T7\n" + as_text(COUNTS.T)),
        ("MULTIPLEXED", "DecimalSymbol=,", as_text(COUNTS.T).replace(".", ",").replace("\n", "\r\n")),
        (
            "MULTIPLEXED",
            "SkipColumns=1",
            as_text(np.vstack([range(500), COUNTS]).T).replace(" ", ",") + "5,1",
        ),
        ("VECTORIZED", "SkipColumns=1", "".join(f"EEG x {as_text([row], '{:e}')}\n" for row in COUNTS)),
        ("VECTORIZED", "DecimalSymbol=,\nSkipLines=1", "title\n" + as_text(COUNTS).replace(".", ",")[:-1]),
    ],
    ids=["names", "decimal commas", "commas and a cut row", "a line a channel", "lines with decimal commas"],
)
def test_samples_as_text(tmp_path, monkeypatch, layout, form, text):
    monkeypatch.setattr(brainvision, "_CHARACTERS_A_READ", 101)
    recording = open_recording(write(tmp_path, header(layout, form), text))
    assert_allclose(whole(recording, 0.33), UV)
    assert_allclose(recording.first_values(), UV[:, :5])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16", "shift_jis", "gbk"])
def test_the_micro_sign_in_each_encoding(tmp_path, encoding):
    text = header().replace("µ", "μ" if encoding in ("shift_jis", "gbk") else "µ").replace("\n", "\r\n")
    assert_allclose(whole(open_recording(write(tmp_path, text.encode(encoding)))), UV)


def test_omitted_fields_have_the_formats_defaults_and_other_units_are_no_eeg(tmp_path):
    recording = open_recording(write(tmp_path, header(channels="Ch1=Fp1\nCh2=F7,,0,5,\nCh3=T7,,1,°C")))
    assert_allclose(whole(recording), COUNTS[:2] * [[1], [0.5]])
    assert recording.info.rails_uv == ((-32768, 32767), (-16384, 16383.5))


def test_a_channels_reference_is_part_of_its_name(tmp_path):
    recording = open_recording(write(tmp_path, header(channels="Ch1=C3,A2\nCh2=C4,A1\nCh3=Cz,REF")))
    assert recording.info.labels == ("C3-A2", "C4-A1", "Cz")


def test_markers_give_the_start_points_intervals_and_pauses(tmp_path):
    more = "Mk4=Seizure,left\\1 mild,451,10,0\nMk5=New Segment,,481,1,0\nMk6=Comment,x,soon\n"
    recording = open_recording(write(tmp_path, markers=MARKERS + more))
    assert recording.start_time == datetime.fromisoformat("2026-01-13 22:30:05.5").astimezone()
    assert recording.annotations == (
        Annotation(0.5, 1, "seizure"),
        Annotation(2, 0, "S  1"),
        Annotation(2.25, 0.05, "Seizure/left, mild"),
        Annotation(2.4, 0, "New Segment"),
    )
    assert [text[:14] for text in recording.warnings] == ["Pauses or cuts", "Damaged marker"]


def test_any_of_its_files_opens_it_and_a_search_finds_it_once(tmp_path):
    path = write(tmp_path, samples=b"\x80\x02" + COUNTS.T.astype("<i2").tobytes()[2:])  # as a pickle begins
    for name in ("a.eeg", "a.vmrk"):
        assert open_recording(tmp_path / name).path == path
    corpus = find_corpus(tmp_path)
    assert [(e.path, e.labels, e.companions) for e in corpus.entries] == [
        (path, (Annotation(0.5, 1, "sz"),), (tmp_path / "a.eeg",))
    ]
    assert not corpus.skipped


def test_renamed_files_are_found_although_the_header_has_the_old_names(tmp_path):
    write(tmp_path)
    for file in tmp_path.glob("a.*"):
        file.rename(tmp_path / f"night{file.suffix.upper()}")
    recording = open_recording(tmp_path / "night.VHDR")
    assert_allclose(whole(recording), UV)
    assert len(recording.annotations) == 2
    assert "names a.eeg, which is missing, so night.EEG is read" in recording.warnings[0]


@pytest.mark.parametrize(
    "left", [b"", bytes(300), b"Brain Vision Data Exchange Marker File, Version 1.0\n[Com"]
)
def test_lost_markers_are_never_taken_for_none(tmp_path, left):
    path = write(tmp_path)
    path.with_suffix(".vmrk").write_bytes(left)
    assert "a.vmrk is empty or damaged" in open_recording(path).warnings[0]
    path.with_suffix(".vmrk").write_text("[Marker Infos]\n")
    assert not open_recording(path).warnings


def test_a_unit_left_out_comes_from_the_flag_or_the_sidecar(tmp_path):
    path = write(tmp_path, header(channels="Ch1=Fp1\nCh2=F7,,1,n/a\nCh3=T7,,1,nV"))
    assert [c.unit for c in open_recording(path, ReadOptions(unit="V")).channels] == ["V", "V", "nV"]
    save(tmp_path / "a_channels.tsv", "name\ttype\tunits\nF7\tEEG\tmV\nT7\tEEG\tV\n")
    assert [c.unit for c in open_recording(path).channels] == ["µV", "mV", "nV"]


@pytest.mark.parametrize(
    ("text", "samples", "message"),
    [
        (header(common="DataType=FREQUENCYDOMAIN"), None, "DataType is 'FREQUENCYDOMAIN'"),
        (header(form="BinaryFormat=INT_12"), None, "BinaryFormat is 'INT_12'"),
        (header().replace("=5000", "=0"), None, "SamplingInterval is '0'"),
        (header(channels="Ch1=Fp1,,big"), None, "resolution of Ch1"),
        (header("VECTORIZED", common="DataPoints=501"), None, "cut short"),
        (header("VECTORIZED", "SkipLines=0"), "1 2 3\n1 2 3\n1 2", "3 lines of equal length"),
        (header(form="SkipLines=0"), "1 2 3\n1 2\n1 2 3", "line 2: 2 numbers for 3 channels"),
        (header(form="SkipLines=0"), "Fp1 F7 T7\n1 2 3", "line 1: 'Fp1' is not a number"),
        (header(), b"123", "not one whole sample"),
        (header(), "version https://git-lfs.github.com/spec/v1", "git lfs pull"),
    ],
    ids=range(10),
)
def test_what_cannot_be_read_is_refused_with_its_cause(tmp_path, text, samples, message):
    with pytest.raises(InputError, match=message):
        open_recording(write(tmp_path, text, samples))


@pytest.mark.parametrize(
    ("kept", "message"),
    [("a.vhdr", "samples are in a.eeg"), ("a.eeg", "Give its .vhdr"), ("a.vmrk", "markers")],
)
def test_a_file_on_its_own_names_what_is_missing(tmp_path, kept, message):
    write(tmp_path)
    for file in set(tmp_path.iterdir()) - {tmp_path / kept}:
        file.unlink()
    with pytest.raises(InputError, match=message):
        open_recording(tmp_path / kept)


@pytest.mark.parametrize("layout", ["MULTIPLEXED", "VECTORIZED"])
@pytest.mark.parametrize("form", ["BinaryFormat=IEEE_FLOAT_32", "SkipLines=0"])
@settings(max_examples=60)
@given(draws=st.data())
def test_damage_to_any_file_is_read_consistently_or_raises_our_own_error(tmp_path, layout, form, draws):
    write(tmp_path, header(layout, form), as_text(COUNTS[:, :3], "{:7d}"))
    victim = tmp_path / draws.draw(st.sampled_from(["a.vhdr", "a.eeg", "a.vmrk"]))
    save(victim, draws.draw(damaged(victim.read_bytes())))
    with suppress(InputError):
        recording = open_recording(tmp_path / "a.vhdr")
        assert len(recording.first_values()) == len(recording.channels)
        assert whole(recording).shape[1] == round(recording.duration_s * recording.info.rate_hz)
