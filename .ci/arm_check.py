"""For .ci/arm: writes the recording, and compares two scans of it."""

import json
import sys
from pathlib import Path

import numpy as np

from edge.recordings import write_edf
from edge.synthetic import SyntheticEeg

# Arm fuses multiplications and additions, so a filtered sample can round to the neighbouring count.
MOST_APART_S = 0.5
MOST_APART_SCORE = 0.05


def record(path: str) -> None:
    eeg = SyntheticEeg()
    write_edf(Path(path), eeg.info, eeg.read())


def compare(host: str, arm: str) -> None:
    (kinds, times, scores), (arm_kinds, arm_times, arm_scores) = _read(host), _read(arm)
    if ("seizure", "start", "high") not in kinds:
        sys.exit(f"{host} found no seizure, so agreeing with it would show nothing.")
    if arm_kinds != kinds:
        sys.exit(f"The events differ.\n{host}: {kinds}\n{arm}: {arm_kinds}")
    np.testing.assert_allclose(arm_times, times, rtol=0, atol=MOST_APART_S)
    np.testing.assert_allclose(arm_scores, scores, rtol=0, atol=MOST_APART_SCORE)
    print(
        f"{arm}: the same {len(kinds)} events, at most {np.abs(arm_times - times).max():.1f} s apart; "
        f"{len(scores)} hops, scores at most {np.nanmax(np.abs(arm_scores - scores)):.4f} apart."
    )


def _read(name: str) -> tuple[list[tuple[str, str, str]], np.ndarray, np.ndarray]:
    events = [json.loads(line) for line in Path(f"{name}.jsonl").read_text().splitlines()]
    return (
        [(event["event"], event["state"], event["priority"]) for event in events],
        np.array([(event["t"], event["onset"]) for event in events]),
        np.genfromtxt(f"{name}.out/episode_scores.csv", delimiter=",", skip_header=1),
    )


if __name__ == "__main__":
    if sys.argv[1] == "record":
        record(sys.argv[2])
    else:
        compare(*sys.argv[2:])
