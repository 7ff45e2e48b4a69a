"""`open_board`, which checks the user's options and connects to a board from the table in `boards`."""

import math
from collections.abc import Collection, Sequence
from contextlib import ExitStack
from pathlib import Path

from firmware_bridge.boards import BOARDS
from firmware_bridge.boards.base import BleSupport, BoardOptions, Session
from firmware_bridge.errors import InputError
from firmware_bridge.lsl import RATE_ADVICE, LslConnector
from firmware_bridge.source import BoardSource
from firmware_bridge.stream import Source
from firmware_bridge.transports.link import InterruptibleClock
from firmware_bridge.transports.serial_port import SerialLink, stable_name

DEVICES = tuple(BOARDS)
DEFAULT_SERIAL_DEVICE = "cyton"
DEFAULT_BAUD = 115200


def open_board(
    *,
    port: str | None = None,
    ble: str | None = None,
    lsl: str | None = None,
    device: str | None = None,
    electrodes: Sequence[str] | None = None,
    rate_hz: float | None = None,
    uv_per_count: float | None = None,
    baud: int | None = None,
    wait: bool = False,
) -> Source:
    """Start a board on a serial `port`, or on `ble` by name or address. Close the source when done.

    `device` is one of `DEVICES`. Without it, a port has a Cyton and a BLE board is known by its services.
    `electrodes` names every channel in order, with `-` for an unused one. Text lines need those, `rate_hz`
    and `uv_per_count`.

    `lsl` reads the Lab Streaming Layer stream that has this name, source ID or type instead. `electrodes`,
    `rate_hz` and `uv_per_count` then replace what the stream states.

    Raises InputError or DeviceError if the first handshake fails, unless `wait` is set; wrong arguments
    always raise. From then on a failure is a `LinkDown`, and the source reconnects until it is closed.
    """
    options = BoardOptions(name_channels(electrodes), rate_hz, uv_per_count)
    if lsl:
        for flag, value in {"port": port, "ble": ble, "device": device, "baud": baud}.items():
            if value is not None:
                raise InputError(f"--{flag} does not apply to --lsl. Leave it out.")
        _check_rate_and_scale(options)
        return BoardSource(LslConnector(lsl, options), wait=wait, rate_advice=RATE_ADVICE)
    if (not port) == (not ble):
        raise InputError(
            "Name one board: a serial port with --port, a BLE name or address with --ble, "
            "or a stream with --lsl."
        )
    if device is not None and device not in BOARDS:
        raise InputError(f"There is no device {device!r}. Choose from {', '.join(DEVICES)}.")
    if baud is not None and (ble or baud <= 0):
        raise InputError(
            f"--baud is a serial port's speed, such as {DEFAULT_BAUD}. Correct it or leave it out."
        )
    connect = (
        _SerialConnector(port, baud or DEFAULT_BAUD, device or DEFAULT_SERIAL_DEVICE, options)
        if port
        else _BleConnector(str(ble), device, options)
    )
    _check_format(options, needed=device is not None and BOARDS[device].needs_format)
    return BoardSource(connect, wait=wait)


def name_channels(electrodes: Sequence[str] | None) -> tuple[str, ...] | None:
    """The channel labels for `--electrodes`. An unused channel gets a placeholder such as `ch3`."""
    if electrodes is None:
        return None
    names = (name.strip() for name in (electrodes.split(",") if isinstance(electrodes, str) else electrodes))
    labels = tuple(f"ch{number}" if name in ("", "-") else name for number, name in enumerate(names, 1))
    folded = [label.casefold() for label in labels]
    if repeated := [label for label in labels if folded.count(label.casefold()) > 1]:
        raise InputError(
            f"--electrodes names {repeated[0]} twice. Give each channel its own, or - if unused."
        )
    return labels


def identify_ble_board(name: str, characteristics: Collection[str], *, device: str | None) -> BleSupport:
    """Find the board that offers these characteristics. `device` is the user's choice, if there is one."""
    known = {kind: board.ble for kind, board in BOARDS.items() if board.ble}
    for support in known.values():
        for uuid, model in support.unsupported_models.items():
            if uuid in characteristics:
                raise InputError(f"{name} is {model}")
    matching = [
        kind for kind, support in known.items() if set(support.characteristics) <= set(characteristics)
    ]
    if not matching:
        *others, last = dict.fromkeys(f"a {BOARDS[kind].title}" for kind in known)
        raise InputError(f"{name} is not {', '.join(others)} or {last}. Check --ble.")
    if device is not None and device not in matching:
        raise InputError(f"{name} is not a {device} board. Use --device {' or '.join(matching)}.")
    return known[device or matching[0]]


def _check_format(options: BoardOptions, *, needed: bool) -> None:
    rate_hz, uv_per_count = options.rate_hz, options.uv_per_count
    if not needed:
        if rate_hz is not None or uv_per_count is not None:
            raise InputError(
                "--rate and --uv-per-count describe lines of text; other boards give their own. "
                "Add --device text, or leave them out."
            )
    elif not options.electrodes or rate_hz is None or uv_per_count is None:
        raise InputError(
            "This board does not state its channels, rate or scale. "
            "Give --electrodes, --rate and --uv-per-count (1 if the numbers are µV)."
        )
    _check_rate_and_scale(options)


def _check_rate_and_scale(options: BoardOptions) -> None:
    rate_hz, uv_per_count = options.rate_hz, options.uv_per_count
    if rate_hz is not None and not 1 <= rate_hz <= 100_000:
        raise InputError(f"--rate is {rate_hz:g}. Give the board's samples a second, 1 to 100,000.")
    if uv_per_count is not None and not 0 < abs(uv_per_count) < math.inf:
        raise InputError(f"--uv-per-count is {uv_per_count:g}. Give the µV that one count stands for.")


class _SerialConnector:
    """Opens a new session at each call. It follows an adapter that is replugged under another name."""

    def __init__(self, port: str, baud: int, device: str, options: BoardOptions) -> None:
        board = BOARDS[device]
        if board.start_serial is None:
            raise InputError(f"A {board.title} is reached over Bluetooth. Use --ble instead of --port.")
        self._port, self._baud, self._start, self._options = port, baud, board.start_serial, options
        self._alias: str | None = None

    def __call__(self, clock: InterruptibleClock) -> Session:
        moved = self._alias and Path(self._alias).exists() and stable_name(self._port) != self._alias
        link = SerialLink(self._alias if self._alias and moved else self._port, clock, baud=self._baud)
        with ExitStack() as on_failure:
            on_failure.callback(link.close)
            session = self._start(link, self._options)
            on_failure.pop_all()
        self._alias = stable_name(link.name)
        return session


class _BleConnector:
    """Opens a new session at each call."""

    def __init__(self, wanted: str, device: str | None, options: BoardOptions) -> None:
        if device is not None and BOARDS[device].ble is None:
            title = BOARDS[device].title
            raise InputError(f"A {title} is reached through a serial port. Use --port instead of --ble.")
        self._wanted, self._device, self._options = wanted, device, options

    def __call__(self, clock: InterruptibleClock) -> Session:
        from firmware_bridge.transports.ble import BleLink

        link = BleLink(self._wanted, clock)
        with ExitStack() as on_failure:
            on_failure.callback(link.close)
            support = identify_ble_board(link.name, link.characteristics, device=self._device)
            session = support.start(link, self._options)
            on_failure.pop_all()
        # Reconnect only by address: a name such as Muse could match another person's headband.
        self._wanted = link.address
        return session
