"""Connects each model to the channels of one stream."""

from collections.abc import Mapping, Sequence
from typing import Any

from edge.detection.epochs import passes_measured_bands
from edge.model.folder import Model
from edge.model.scorer import Scorer
from edge.signal.activity import hemispheres
from edge.signal.montage import Montage, Wiring
from edge.signal.path import SignalPath
from edge.signal.preprocessing import Filters
from edge.signal.quality import QualityLimits
from firmware_bridge.errors import InputError
from firmware_bridge.stream import StreamInfo


class ModelPipelines:
    """A signal path and a scorer for each model. Models with the same pairs and filters share a path."""

    def __init__(
        self,
        info: StreamInfo,
        models: Sequence[Model],
        limits: QualityLimits,
        *,
        background: Mapping[str, Any] | None = None,
        pairs: Sequence[str] | None = None,
    ) -> None:
        self._info, self._limits = info, limits
        self._wiring = Wiring(info.labels)
        self.paths: dict[tuple[tuple[str, ...], Filters], SignalPath] = {}
        self.scorers: dict[str, Scorer] = {}
        """By task."""
        for model in models:
            inputs = model.card.inputs
            try:
                chosen = tuple(pairs) if pairs and inputs.any_pairs else inputs.pairs_in(self._wiring)
                if len(chosen) > len(inputs.pairs):
                    raise inputs.too_many(chosen)
                path = self._path(chosen, inputs.filters)
            except InputError:
                # The seizure model may accept channels that the default slow-onset model cannot use.
                if model.is_default and model.card.task == "slow-onset":
                    continue
                raise
            if model.card.task == "seizure":
                self.background = inputs.new_background(path, background)
                self.scorers["seizure"] = Scorer(model.for_pairs(chosen), path, self.background)
            else:
                self.scorers[model.card.task] = Scorer(model, path)
        if "seizure" not in self.scorers:
            raise InputError("Monitoring needs a seizure model. Open the models with load_models.")
        seizure = self.scorers["seizure"]
        filters = seizure.model.card.inputs.filters
        self._pairs = seizure.path.montage.pairs
        self.postictal_path = self._path(
            self._pairs, filters if passes_measured_bands(filters) else Filters()
        )
        """The path on which PGES is measured."""

    def describe(self) -> str:
        """The detail of the `monitoring` event: the pairs, the models, and every warning about them."""
        models = ", ".join(scorer.model.name for scorer in self.scorers.values())
        warnings = [f"Warning: {warning}" for warning in self._warnings()]
        return " ".join([f"Scoring {', '.join(self._pairs)} with {models}.", *warnings])

    def _warnings(self) -> list[str]:
        warnings = scoring_warnings(
            [(scorer.model, scorer.path.montage.pairs) for scorer in self.scorers.values()]
        )
        for task, scorer in self.scorers.items():
            inputs = scorer.model.card.inputs
            if inputs.any_pairs and len(offered := self._wiring.pairs()) > len(inputs.pairs):
                warnings.append(
                    f"the {task} model has slots for {len(inputs.pairs)} of the {len(offered)} pairs here."
                )
            if scorer.model.accelerated and inputs.averages_pairs:
                warnings += _idle_coral_warnings(len(inputs.pairs), scorer.path.montage)
        if not hemispheres(self._pairs).any(axis=1).all():
            warnings.append("suppression cannot be judged without a pair on each side of the head.")
        elif "slow-onset" not in self.scorers:
            warnings.append("with no slow-onset model, only the clinical rule can find suppression.")
        if unknown := self._wiring.unknown:
            warnings.append(f"no electrode is called {', '.join(unknown)}, so that is left out.")
        return warnings

    def _path(self, pairs: tuple[str, ...], filters: Filters) -> SignalPath:
        if (pairs, filters) not in self.paths:
            self.paths[pairs, filters] = SignalPath(self._info, pairs, filters, self._limits)
        return self.paths[pairs, filters]


def _idle_coral_warnings(slots: int, montage: Montage) -> list[str]:
    """`Model.window_graph` uses the accelerator only for a window that fills the slots."""
    if len(montage.pairs) == slots:
        return []
    return [
        f"the Coral is idle and the CPU scores, since the model has {slots} slots, not {len(montage.pairs)}. "
        f"Run edge-convert MODEL --electrodes {','.join(montage.names)} --edgetpu --out NEW."
    ]


def scoring_warnings(uses: Sequence[tuple[Model, tuple[str, ...]]]) -> list[str]:
    """Why these models should not be relied on, each with the pairs that it is given."""
    warnings = [warning for model, _ in uses for warning in model.card.warnings]
    if any(model.card.task == "seizure" and len(pairs) == 1 for model, pairs in uses):
        warnings.append("a single pair is unvalidated: it may miss seizures elsewhere on the head.")
    for model, pairs in uses:
        card = model.card
        if not card.inputs.any_pairs:
            if pairs != card.inputs.pairs:
                warnings.append(f"P3 and P4 stand in for the {card.task} model's O1 and O2.")
        elif model.has_edited_thresholds:
            warnings.append(f"the {card.task} model's thresholds were edited, so its figures do not hold.")
        elif len(pairs) > 1 and not card.has_figures_for(pairs):
            taken = f", and takes the thresholds of {card.montage_for(pairs)}" if card.montages else ""
            warnings.append(
                f"this placement is unvalidated: the {card.task} model has no figure for it{taken}."
            )
    return warnings
