"""BrainFlow reads the same emulator. It runs in a child process, which must end before the bus does."""

import subprocess
import sys

import numpy as np
import pytest

from firmware_bridge.protocols.cyton import DaisyAligner
from firmware_bridge.stream import Samples
from tests.firmware_bridge.support import as_sent, connected, emulated, read_until, received, signal, timeline

ORACLE = """
import sys, time
import numpy as np
from brainflow.board_shim import BoardShim, BrainFlowInputParams

number, port, out = int(sys.argv[1]), sys.argv[2], sys.argv[3]
BoardShim.disable_board_logger()
params = BrainFlowInputParams()
params.serial_port, params.timeout = port, 30
params.other_info = "fw:auto" if number == 46 else ""
board = BoardShim(number, params)
board.prepare_session()
board.start_stream()
while board.get_board_data_count() < 500:
    time.sleep(0.05)
np.save(out, board.get_board_data(500)[BoardShim.get_eeg_channels(number)])
board.release_session()
"""


@pytest.mark.parametrize(
    ("device", "number", "sign", "tolerance_uv"),
    [
        # BrainFlow leaves the Cyton's polarity inverted.
        ("cyton", 0, -1, 1e-6),
        ("cyton-daisy", 2, -1, 1e-6),
        # It reads each negative Ganglion field as one lower than the maker's rule does.
        ("ganglion", 46, 1, 0.07),
        ("ganglion-2", 46, 1, 0.38),
        ("muse", 38, 1, 1e-6),
    ],
)
def test_brainflow_reads_the_same_microvolts(program, tmp_path, device, number, sign, tolerance_uv):
    uv = signal(device, 6)
    if not device.startswith("cyton"):
        program("dbus-daemon")
    sent = ~np.isnan(as_sent(device, uv)[0])
    with connected(device, uv, speed=50) as (_, source):
        ours = timeline(read_until(source, lambda items: received(items) == len(sent)))
    ours = ours[:, sent]  # BrainFlow closes up the gap where a Ganglion leaves a sample out.
    with emulated(device, uv, speed=8) as board:
        arguments = [str(number), board.options.get("port", ""), tmp_path / "theirs.npy"]
        subprocess.run([sys.executable, "-c", ORACLE, *arguments], check=True, timeout=120)
    theirs = sign * np.load(tmp_path / "theirs.npy")
    if device == "cyton-daisy":  # BrainFlow does not align the two halves.
        theirs = DaisyAligner().align(Samples(theirs)).uv
    # The two differ in what they drop at the start, so find where a later sample of theirs lies.
    theirs = theirs[:, 30:]
    start = np.abs(ours - theirs[:, :1]).sum(axis=0).argmin()
    np.testing.assert_allclose(ours[:, start : start + theirs.shape[1]], theirs, atol=tolerance_uv, rtol=0)
