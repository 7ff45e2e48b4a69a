"""Small recordings, written byte by byte so that they can be as wrong as real ones."""

import numpy as np

from edge.recordings import ReadOptions, open_recording

STATED = ReadOptions(rate_hz=200, unit="uV")


def edf_bytes(
    labels=("Fp1", "F7"),
    *,
    records=4,
    samples=10,
    record_s=1,
    unit="uV",
    claimed=None,
    onsets=None,
    notes=b"",
    start="10.00.00",
    patient="X X X X",
    physical=(-32768, 32767),
):
    """Channel c counts up from 1000 c. With `onsets`, an EDF+D whose records begin at those seconds."""
    counts = list(np.broadcast_to(samples, len(labels)))
    rows = [
        (label, "", unit, *physical, -32768, 32767, "", n, "")
        for label, n in zip(labels, counts, strict=True)
    ]
    annotated = onsets is not None or notes
    if annotated:
        rows.append(("EDF Annotations", "", "", -1, 1, -32768, 32767, "", 100, ""))
    kind = "EDF+D" if onsets else "EDF+C" if annotated else ""
    fixed = (
        0,
        patient,
        "",
        "02.01.20",
        start,
        256 * (len(rows) + 1),
        kind,
        claimed or records,
        record_s,
        len(rows),
    )
    fields = list(zip(fixed, (8, 80, 80, 8, 8, 8, 44, 8, 8, 4), strict=True))
    for column, width in enumerate((16, 80, 8, 8, 8, 8, 8, 80, 8, 32)):
        fields += [(row[column], width) for row in rows]
    parts = [str(value).ljust(width).encode("latin-1") for value, width in fields]
    for record in range(records):
        parts += [
            (1000 * c + record * n + np.arange(n)).astype("<i2").tobytes() for c, n in enumerate(counts)
        ]
        if annotated:
            stamp = f"+{onsets[record] if onsets else record * record_s}\x14\x14\0".encode()
            parts.append((stamp + (notes if record == 0 else b"")).ljust(200, b"\0"))
    return b"".join(parts)


def save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def opened(folder, content, options=STATED, name="recording.csv"):
    return open_recording(save(folder / name, content), options)


def whole(recording, block_s=60.0):
    """All of its EEG, with NaN for the samples that were lost."""
    parts = []
    for block in recording.blocks(block_s):
        parts += [np.full((len(block.uv), block.lost_before), np.nan), block.uv]
    return np.hstack(parts)
