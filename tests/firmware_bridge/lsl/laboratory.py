"""Amplifiers on the real liblsl, and what edge-run and `open_lsl` make of them. `test_liblsl.py` runs it.

It writes `results.json` into the folder that it is given.
"""

import json
import os
import signal
import socket
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from edge.live.lsl import open_lsl
from edge.synthetic import SyntheticEeg
from firmware_bridge.errors import EegEdgeError
from firmware_bridge.stream import Samples, StreamInfo
from tests.edge.live.helpers import QUIET, read_until, started

RATE_HZ, CHUNK = 250, 25
ELECTRODES = ("Fp1", "Fp2", "C3", "C4", "P7", "P8", "O1", "O2")
RAMP = np.arange(600.0 * RATE_HZ)[:, None] * [1, -1, 0]


def liblsl():
    isolated = [name for _, name in socket.if_nameindex()] == ["lo"]
    assert isolated and Path(os.environ["LSLAPICFG"]).is_file(), "Run this through test_liblsl.py."  # noqa: PT018
    from mne_lsl import lsl

    return lsl


@contextmanager
def amplifier(name, values, labels, units, *, kind="EEG", drop=lambda chunk: False):
    """Sends `values` in real time, leaving out the chunks for which `drop` is true."""
    lsl, stop = liblsl(), threading.Event()

    def send():
        info = lsl.StreamInfo(name, kind, values.shape[1], RATE_HZ, "float32", f"{name}-serial")
        if labels:
            info.set_channel_names(labels)
            info.set_channel_units(units)
        outlet, began_s = lsl.StreamOutlet(info), lsl.local_clock()
        for chunk in range(len(values) // CHUNK):
            stamps_s = began_s + np.arange(chunk * CHUNK, (chunk + 1) * CHUNK) / RATE_HZ
            if stop.wait(stamps_s[-1] - lsl.local_clock()):
                return
            if not drop(chunk):
                outlet.push_chunk(values[chunk * CHUNK : (chunk + 1) * CHUNK], stamps_s)

    thread = threading.Thread(target=send, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def read_ramp(name, **options):
    """The stream's layout, and each block's loss and first and last values."""
    info, blocks = None, []
    with closing(open_lsl(name, **options)) as source:
        while not any(lost for lost, _, _ in blocks):
            for item in source.read(0.2):
                if isinstance(item, StreamInfo):
                    info = item
                elif isinstance(item, Samples):
                    blocks.append((item.lost_before, item.uv[:, 0].tolist(), item.uv[:, -1].tolist()))
    return {"labels": info.labels, "rate_hz": info.rate_hz, "blocks": blocks}


def refusal(name):
    try:
        open_lsl(name).close()
    except EegEdgeError as error:
        return error.exit_status, str(error)
    return None


def try_the_api():
    def drop(chunk):
        return chunk % 20 == 19

    with (
        amplifier("Ramp", RAMP, ["C3", "C4", "AccX"], ["millivolts", "-6", "g"], kind="ExG", drop=drop),
        amplifier("Bare", RAMP, None, None, kind="ExG", drop=drop),
        ThreadPoolExecutor(5) as pool,
    ):
        trials = {
            "described": pool.submit(read_ramp, "Ramp"),
            "flags": pool.submit(read_ramp, "Bare-serial", electrodes="O1,O2,-", uv_per_count=2),
            **{name: pool.submit(refusal, name) for name in ("Bare", "ExG", "Absent")},
        }
        return {name: trial.result() for name, trial in trials.items()}


def try_the_command(folder):
    """The amplifier starts after edge-run, is switched off once it is being scored, and comes back.

    Its accelerometer's stream has the same name and source ID, as muse-lsl's has, and stays on.
    """
    eeg = SyntheticEeg(QUIET, electrodes=ELECTRODES, rate_hz=RATE_HZ)
    volts = next(eeg.blocks(120)).uv.T * 1e-6
    flags = ["--json", "--wait", "--lsl", "eeg", "--unit", "V", "--record", folder / "nights"]
    with (
        amplifier("Bedside", RAMP, ["X", "Y", "Z"], "g", kind="ACC"),
        started("edge-run", *flags, "--state", folder / "state", stderr=None) as run,
    ):
        events = read_until(run, "signal_lost")
        with amplifier("Bedside", volts, ELECTRODES, "microvolts"):
            events += read_until(run, "monitoring")
        off_s = time.monotonic()
        events += read_until(run, "signal_lost")
        with amplifier("Bedside", volts, ELECTRODES, "microvolts"):
            outage_s = time.monotonic() - off_s
            events += read_until(run, "signal_lost", "end")
            run.terminate()
            events += map(json.loads, run.stdout)
        return {"events": events, "outage_s": outage_s, "status": run.wait()}


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that edge-run is stopped too
    out = Path(sys.argv[1])
    liblsl()
    with ThreadPoolExecutor(1) as beside:
        api = beside.submit(try_the_api)
        results = {"command": try_the_command(out), **api.result()}
    (out / "results.json").write_text(json.dumps(results))
