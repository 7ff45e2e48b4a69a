from datetime import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose

from edge.labels import find_corpus
from edge.recordings import Annotation
from edge.recordings.recording import NO_OPTIONS
from edge.signal.montage import Wiring
from firmware_bridge.errors import InputError
from tests.edge.recordings.samples import opened, save, whole

UV = 4200.25 + np.random.default_rng(0).integers(-50, 50, (5, 640))
START_S = 1623658701.5
TEST_BENCH = (
    "title:night, recorded:07.03.21 22.30.05, sampling:128, subject:x, "
    "labels:COUNTER INTERPOLATED AF3 T7 Pz T8 AF4 RAW_CQ CQ_AF3 GYROX MARKER, chan:11, units:emotiv\n"
)
PRO = (
    f"title:night, start timestamp:{START_S}, headset type:INSIGHT, sampling rate:eeg_128;mot_32,\n"
    "Timestamp,EEG.Counter,EEG.Interpolated,EEG.AF3,EEG.T7,EEG.Pz,EEG.T8,EEG.AF4,"
    "MarkerIndex,MarkerValueInt,CQ.AF3,MOT.AccX,POW.AF3.Theta\n"
)


def values(row):
    return ",".join(map(str, UV[:, row]))


def bench_export(interpolated=()):
    rows = (
        f"{n % 128},{int(n in interpolated)},{values(n)},500,4,1650,{7 * (n == 128)}\n" for n in range(640)
    )
    return TEST_BENCH + "".join(rows)


def pro_export(lost=()):
    return PRO + "".join(
        f"{START_S + n / 128:.6f},{n % 128},0,{values(n)},"
        f"{'1,7' if n == 128 else ','},4,{'' if n % 4 else 0.9},\n"
        for n in range(640)
        if n not in lost
    )


def with_decimal_commas(text):
    first, *rows = text.split("\n")
    quoted = ";".join(f'"{cell}"' if ";" in cell else cell for cell in first.split(","))
    return (
        "\n".join([quoted, *(row.replace(",", ";") for row in rows[:1] if "EEG" in row)])
        + "\n"
        + "\n".join(row.replace(",", ";").replace(".", ",") for row in rows if "EEG" not in row)
    )


EXPORTS = {
    "TestBench": bench_export(),
    "TestBench, with a comma after each row": bench_export().replace("\n", ",\r\n"),
    "TestBench, from a German spreadsheet": with_decimal_commas(bench_export()),
    "EmotivPRO": pro_export(),
    "EmotivPRO, with one rate": pro_export().replace("eeg_128;mot_32", "128"),
    "EmotivPRO, with the EEG's rate last": pro_export().replace("eeg_128;mot_32", "mot_32;pm_0.1;eeg_128"),
    "EmotivPRO, without its first line": pro_export().partition("\n")[2],
    "EmotivPRO, from a German spreadsheet": with_decimal_commas(pro_export()),
    "EmotivPRO, as Unicode text": pro_export().replace(",", "\t").encode("utf-16"),
}


@pytest.mark.parametrize("export", EXPORTS)
def test_each_export_opens_without_options(tmp_path, export):
    recording = opened(tmp_path, EXPORTS[export], NO_OPTIONS)
    assert (recording.format, recording.info.rate_hz, recording.warnings) == ("Emotiv CSV", 128, ())
    assert Wiring(recording.info.labels).electrodes == ("AF3", "T7", "Pz", "T8", "AF4")
    assert_allclose(whole(recording), UV)
    assert recording.annotations == (Annotation(1, 0, "7"),)
    started_s = START_S if "PRO" in export else datetime.fromisoformat("2021-03-07 22:30:05").timestamp()
    assert recording.start_time.timestamp() == started_s


@pytest.mark.parametrize(
    "text", [bench_export(range(300, 340)), pro_export(range(300, 340))], ids=["flag", "time"]
)
def test_lost_and_interpolated_samples_are_gaps(tmp_path, text):
    expected = UV.copy()
    expected[:, 300:340] = np.nan
    recording = opened(tmp_path, text, NO_OPTIONS)
    assert_allclose(whole(recording), expected)
    assert "gaps" in recording.warnings[0].lower()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (bench_export().replace(" RAW_CQ", ""), "names 10 columns in its first line, but has 11"),
        (pro_export().replace("EEG.", "CQ."), "no EEG columns"),
        (TEST_BENCH, "no rows of samples"),
    ],
    ids=["names", "no EEG", "no rows"],
)
def test_a_bad_export_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        opened(tmp_path, text, NO_OPTIONS)


def test_interval_markers_label_their_recording(tmp_path):
    save(tmp_path / "night_INSIGHT_2021.06.14T10.18.21.md.bp.csv", pro_export())
    markers = "latency,duration,type,marker_value,key,timestamp,marker_id\n1.5,2,Seizure,7,-1,1623658703,1\n"
    save(tmp_path / "night_INSIGHT_2021.06.14T10.18.21_intervalMarker.csv", markers)
    corpus = find_corpus(tmp_path)
    assert ([entry.labels for entry in corpus.entries], corpus.skipped) == ([(Annotation(1.5, 2, "sz"),)], ())
