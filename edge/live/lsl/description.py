"""From a stream's XML description and the user's flags to its channels, their scales and its rate."""

import math
import re
from dataclasses import dataclass
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from edge.recordings.recording import uv_per_unit
from edge.signal.labels import parse_label
from edge.support.text import printable
from firmware_bridge.boards.base import BoardOptions, place_electrodes
from firmware_bridge.errors import InputError
from firmware_bridge.stream import StreamInfo

DEVICE = "lsl"
_INT16_RANGE = (-32768, 32767)


@dataclass(frozen=True)
class StreamLayout:
    info: StreamInfo
    columns: tuple[int, ...]
    """For each of `info.labels`, its place in the stream's samples."""
    uv_per_count: tuple[float, ...]

    def to_uv(self, values: NDArray[np.generic]) -> NDArray[np.float64]:
        """From liblsl's (samples, channels) to a new (channels, samples), with NaN for infinity."""
        uv = values.T[list(self.columns)].astype(np.float64) * np.array(self.uv_per_count)[:, None]
        return np.where(np.isfinite(uv), uv, np.nan)


def read_layout(xml: str, options: BoardOptions) -> StreamLayout:
    """Each option wins over the stream, because many programs describe their streams wrongly."""
    root = ElementTree.fromstring(printable(xml).strip())
    name, number_format = root.findtext("name", ""), root.findtext("channel_format", "")
    if number_format == "string":
        raise InputError(f"The LSL stream {name!r} carries text, not EEG. Name the amplifier's with --lsl.")
    rate_hz = options.rate_hz or float(root.findtext("nominal_srate", "0"))
    if not rate_hz > 0:
        raise InputError(f"The LSL stream {name!r} states no sampling rate. If it is EEG, give --rate.")
    count = int(root.findtext("channel_count", "0"))
    channels = root.findall("desc/channels/channel")
    if len(channels) != count:  # No entry can then be matched to its channel.
        channels = [ElementTree.Element("channel")] * count
    stated = tuple(
        (each.findtext("label") or each.findtext("name") or "").strip() or f"ch{number}"
        for number, each in enumerate(channels, 1)
    )
    labels = place_electrodes(StreamInfo(DEVICE, rate_hz, stated), options.electrodes).labels
    if not any(map(parse_label, labels)):
        raise InputError(
            f"None of the {count} channels of the LSL stream {name!r} is labelled as an electrode. "
            "Name each in order with --electrodes, and - for one that is not EEG."
        )
    scales = {}
    for column, (label, channel) in enumerate(zip(labels, channels, strict=True)):
        scale = options.uv_per_count or _stated_scale(channel, is_integer=number_format.startswith("int"))
        if scale:
            scales[column] = scale
        elif parse_label(label):
            unit = channel.findtext("unit", "").strip()
            problem = f"gives {label} in {unit!r}" if unit else f"states no unit for {label}"
            raise InputError(
                f"The LSL stream {name!r} {problem}. "
                "Give --uv-per-count: 1 if its numbers are µV, or 1e6 if they are volts."
            )
    limits = ([limit * scale for limit in _INT16_RANGE] for scale in scales.values())
    rails_uv = tuple((min(each), max(each)) for each in limits) if number_format == "int16" else None
    info = StreamInfo(DEVICE, rate_hz, tuple(labels[column] for column in scales), rails_uv)
    return StreamLayout(info, tuple(scales), tuple(scales.values()))


def _stated_scale(channel: ElementTree.Element, *, is_integer: bool) -> float | None:
    """Microvolts in one of the channel's counts, or None if it states no voltage."""
    unit = channel.findtext("unit", "").strip()
    # MNE-LSL writes the power of ten of a volt.
    scale = 10.0 ** (int(unit) + 6) if re.fullmatch(r"0|-[369]", unit) else uv_per_unit(unit)
    # Brain Products' programs state the size of a raw count so. On floats, others have already applied it.
    if scale and is_integer and (factor := channel.findtext("scaling_factor")):
        try:
            scale *= float(factor)
        except ValueError:
            return None
    return scale if scale and math.isfinite(scale) else None
