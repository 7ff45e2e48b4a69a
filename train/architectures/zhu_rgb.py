"""Zhu's network on a 4×2000×3 input, whose colours are the left, midline and right pairs."""

from dataclasses import replace

from edge.model.inputs import Inputs
from edge.model.layouts import Layout
from train.architectures._base import Settings, choice
from train.architectures.zhu import Zhu


class ZhuRgb(Zhu):
    def inputs(self, common: Inputs, settings: Settings) -> Inputs:
        choice(settings, "montage", ("full",))
        return replace(super().inputs(common, settings), layout=Layout("rgb"))


ARCHITECTURE = ZhuRgb()
