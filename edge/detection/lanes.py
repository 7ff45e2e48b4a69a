"""Models joined to the channels of one stream."""

from collections.abc import Sequence

from edge.detection.postictal.gauge import hemispheres, keeps_the_bands
from edge.model.folder import Model
from edge.model.scorer import Scorer
from edge.signal.montage import Wiring
from edge.signal.path import SignalPath
from edge.signal.placements import placement_of
from edge.signal.preprocessing import Filters
from edge.signal.quality import QualityLimits
from firmware_bridge.errors import InputError
from firmware_bridge.stream import StreamInfo


class Lanes:
    """A scorer for each model. Those with the same pairs and filters share one signal path."""

    def __init__(self, info: StreamInfo, models: Sequence[Model], limits: QualityLimits) -> None:
        self._info, self._limits = info, limits
        self.wiring = Wiring(info.labels)
        self.paths: dict[tuple[tuple[str, ...], Filters], SignalPath] = {}
        self.scorers: dict[str, Scorer] = {}
        for model in models:
            try:
                self.scorers[model.card.task] = self._scorer(model)
            except InputError:
                # Someone's own seizure model may take channels that the shipped slow-onset model cannot.
                if not (model.is_shipped and model.card.task == "slow-onset"):
                    raise
        if "seizure" not in self.scorers:
            raise InputError("Monitoring needs a seizure model. Open the models with load_models.")
        seizure = self.scorers["seizure"]
        filters = seizure.model.card.inputs.filters
        self.postictal = self.path(
            seizure.path.montage.pairs, filters if keeps_the_bands(filters) else Filters()
        )

    def path(self, pairs: tuple[str, ...], filters: Filters) -> SignalPath:
        if (pairs, filters) not in self.paths:
            self.paths[pairs, filters] = SignalPath(self._info, pairs, filters, self._limits)
        return self.paths[pairs, filters]

    def describe(self) -> str:
        pairs = ", ".join(self.scorers["seizure"].path.montage.pairs)
        models = ", ".join(scorer.model.name for scorer in self.scorers.values())
        return " ".join([f"Scoring {pairs} with {models}.", *(f"Warning: {w}" for w in self.warnings())])

    def warnings(self) -> list[str]:
        warnings: list[str] = []
        for task, scorer in self.scorers.items():
            card, pairs = scorer.model.card, scorer.path.montage.pairs
            if not card.inputs.any_pairs:
                if pairs != card.inputs.pairs:
                    warnings.append(f"P3 and P4 stand in for the {task} model's O1 and O2.")
            elif placement_of(pairs) not in card.figures.get("placements", {}):
                warnings.append(f"this placement is unvalidated: the {task} model has no figure for it.")
        if not hemispheres(self.postictal.montage.pairs).any(axis=1).all():
            warnings.append("suppression cannot be judged without a pair on each side of the head.")
        elif "slow-onset" not in self.scorers:
            warnings.append("with no slow-onset model, only the clinical rule can find suppression.")
        if unknown := self.wiring.unknown:
            warnings.append(f"no electrode is called {', '.join(unknown)}, so that is left out.")
        return warnings

    def _scorer(self, model: Model) -> Scorer:
        inputs = model.card.inputs
        return Scorer(model, self.path(inputs.pairs_in(self.wiring), inputs.filters))
