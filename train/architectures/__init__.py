"""The table of architectures, by the name that `--arch` takes."""

from firmware_bridge.errors import InputError
from train.architectures._base import Architecture
from train.architectures.sentinel import Sentinel
from train.architectures.spectrogram import SpectrogramNetwork
from train.architectures.vance import Vance
from train.architectures.wei import Wei2d, Wei3d
from train.architectures.zhu import Zhu, ZhuResnet, ZhuRgb

ARCHITECTURES: dict[str, Architecture] = {
    "sentinel": Sentinel(),
    "spectrogram": SpectrogramNetwork(),
    "vance": Vance(),
    "wei-2d": Wei2d(),
    "wei-3d": Wei3d(),
    "zhu": Zhu(),
    "zhu-resnet": ZhuResnet(),
    "zhu-rgb": ZhuRgb(),
}
NAMES = tuple(ARCHITECTURES)


def find_architecture(name: str) -> Architecture:
    if name not in ARCHITECTURES:
        raise InputError(f"There is no architecture {name!r}. Choose from {', '.join(NAMES)}.")
    return ARCHITECTURES[name]
