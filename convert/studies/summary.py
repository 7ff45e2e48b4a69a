"""A variant's runs, taken together."""

import math
import statistics
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import stats

from convert.studies.plan import Study, Variant
from convert.studies.trial import Figures
from train.metrics import Matrix


@dataclass(frozen=True)
class Summary:
    variant: Variant
    runs: Mapping[tuple[int, int], Figures]
    """The finished ones, by seed and fold."""

    def values(self, key: str) -> list[float]:
        return [figures[key] for figures in self.runs.values() if key in figures]

    @property
    def matrices(self) -> list[Matrix]:
        return [np.array(figures["confusion"]) for figures in self.runs.values()]

    def gain_over(self, other: "Summary") -> tuple[float, float] | None:
        """The mean difference in AUC between runs of one seed and fold, and half its 95% t interval."""
        shared = [repeat for repeat in self.runs if repeat in other.runs]
        gains = [self.runs[repeat]["float_auc"] - other.runs[repeat]["float_auc"] for repeat in shared]
        if len(gains) < 2:
            return None
        error = statistics.stdev(gains) / math.sqrt(len(gains))
        return statistics.mean(gains), float(stats.t.ppf(0.975, len(gains) - 1)) * error


def summarize(study: Study, done: Mapping[str, Figures]) -> list[Summary]:
    summaries = []
    for variant in study.variants:
        names = {repeat: variant.run_name(*repeat) for repeat in study.repeats}
        summaries.append(Summary(variant, {at: done[name] for at, name in names.items() if name in done}))
    return summaries
