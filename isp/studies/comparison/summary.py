"""Means, and paired differences from the first variant with their confidence intervals."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .experiment import Experiment

_WITHOUT_DIRECTION = {"rms_from_first"}


@dataclass(frozen=True)
class Score:
    """One variant on one metric. `interval` is 95% on `difference`, and needs two cases."""

    mean: float
    difference: float | None = None
    interval: tuple[float, float] | None = None
    verdict: str = ""

    def change(self) -> str:
        if self.difference is None:
            return ""
        margin = f" ± {self.interval[1] - self.difference:.2g}" if self.interval else ""
        return f"{self.difference:+.3g}{margin}"


def paired(values: np.ndarray, first: np.ndarray, lower_is_better: bool) -> Score:
    """Student's t on the cases in which both were measured."""
    differences = (values - first)[np.isfinite(values - first)]
    mean, count = float(np.nanmean(values)), len(differences)
    if count < 2:
        return Score(mean, float(differences[0]) if count else None)
    middle = float(differences.mean())
    margin = float(special.stdtrit(count - 1, 0.975) * differences.std(ddof=1) / np.sqrt(count))
    if abs(middle) > margin:
        verdict = "better" if (middle < 0) == lower_is_better else "worse"
    else:
        verdict = "unclear" if differences.any() else "same"
    return Score(mean, middle, (middle - margin, middle + margin), verdict)


def table_of(experiment: Experiment, metric: str) -> np.ndarray:
    """[variant, case], with NaN where the metric could not be measured."""
    return np.transpose(
        [[o.metrics.get(metric, np.nan) for o in case] for case in experiment.outcomes]
    )


def summarise(experiment: Experiment) -> dict[str, list[Score | None]]:
    names = (name for case in experiment.outcomes for outcome in case for name in outcome.metrics)
    summary: dict[str, list[Score | None]] = {}
    for name in dict.fromkeys(names):
        table, summary[name] = table_of(experiment, name), []
        for index, values in enumerate(table):
            if np.isnan(values).all():
                summary[name].append(None)
            elif index == 0 or name in _WITHOUT_DIRECTION:
                summary[name].append(Score(float(np.nanmean(values))))
            else:
                summary[name].append(paired(values, table[0], name in experiment.lower_is_better))
    return summary
