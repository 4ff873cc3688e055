"""The calibrated prior's mean: set-points as a function of auxiliary data and time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from resest_core.array_types import Bools, Floats, Ints
from resest_core.identification.history import seconds_of
from resest_core.priors.calibrated.features import Features
from resest_core.priors.calibrated.relevance import RelevanceGP

# These three, and the numbers in the functions below, are round choices unless they say otherwise.
_FEWEST_BINS = 240  # ten days of hours; a shorter window gets narrower bins
_OUTLIER = 12.0  # robust standard deviations
_UNSEEN_SHARE = 0.7  # of the window, at its end, is predicted from what came before it


@dataclass(frozen=True, eq=False)
class Trend:
    """weightsᵀφ, plus the part of the window's last error that has not yet faded."""

    weights: Floats  # (features, set-points)
    last_error: Floats
    fading_seconds: Floats
    last: int

    def __call__(self, features: Floats, seconds: Ints) -> Floats:
        lead = np.where(seconds > self.last, seconds - self.last, np.inf)[:, None]
        return features @ self.weights + self.last_error * np.exp(-lead / self.fading_seconds)


@dataclass(frozen=True, eq=False)
class TrendFit:
    trend: Trend
    gp: RelevanceGP
    rows: Ints  # the intervals that were predicted out of sample
    predicted: Floats


def fit_trend(
    features: Features, inputs: Floats, times: pd.DatetimeIndex, setpoints: Floats, noise: Floats
) -> TrendFit:
    """Fit on hourly means, and predict each of the later days from the days before it.

    Intervals that lie far from the rest are left out. They may be falsified together, which
    no residual of the meters would have shown.
    """
    seconds, design = seconds_of(times), features(inputs, times)
    step = float(np.median(np.diff(seconds)))
    width = max(step, min(3600.0, (seconds[-1] - seconds[0]) / _FEWEST_BINS))
    bins = ((seconds - seconds[0] + step / 2) // width).astype(np.int64)
    keep = _typical(_stiff_errors(features, inputs, times, setpoints, noise), noise)
    for _ in range(3):
        steps, first, count = np.unique(bins[keep], return_index=True, return_counts=True)
        X, y = (np.add.reduceat(a[keep], first) / count[:, None] for a in (design, setpoints))
        gp = RelevanceGP(features.groups()).fit(X, y, steps)
        errors = setpoints - gp.predict(design)
        fitted, keep = keep, keep & _typical(errors, noise)
        if (fitted & ~keep).mean() < 0.01:
            break
    share, fading = _memory(errors, keep, step)

    def trend(weights: Floats, past: Ints) -> Trend:
        latest = past[-2:]
        error = (setpoints[latest] - design[latest] @ weights).mean(axis=0)
        return Trend(weights, share * error, fading, int(seconds[past[-1]]))

    # Folds are days, or eighths of a window that is too short for that.
    per_fold = max(1, int(min(86400, (seconds[-1] - seconds[0]) / 8) / width))
    fold_of = (steps[-1] - bins) // per_fold
    folds = np.unique(fold_of[keep])[::-1]
    rows, predicted = [], []
    later = folds[-max(1, int(_UNSEEN_SHARE * len(folds))) :]
    ends = [int((((steps[-1] - steps) // per_fold) > fold).sum()) for fold in later]
    for fold, weights in zip(later, gp.weights_before(ends), strict=True):
        earlier = trend(weights, np.flatnonzero(keep & (fold_of > fold)))
        rows.append(here := np.flatnonzero(keep & (fold_of == fold)))
        frozen = features(inputs[here], times[here], np.full(len(here), earlier.last))
        predicted.append(earlier(frozen, seconds[here]))
    return TrendFit(
        trend(gp.coef_, np.flatnonzero(keep)), gp, np.hstack(rows), np.vstack(predicted)
    )


def _stiff_errors(
    features: Features, inputs: Floats, times: pd.DatetimeIndex, setpoints: Floats, noise: Floats
) -> Floats:
    """Errors of a trimmed linear fit. The GP would bend to a run of false days; this cannot."""
    design = np.hstack([*features.calendar(times), inputs @ features.components])
    errors = setpoints - column_quantiles(setpoints, 0.5)
    for _ in range(4):
        worst = _worst(errors, noise)
        best = worst <= np.quantile(worst, 0.75)
        errors = setpoints - design @ ridge(design[best], setpoints[best], 1e-3)
    return errors


def ridge(known: Floats, wanted: Floats, strength: float) -> Floats:
    """Ridge regression's weights. The first column is the constant, and is not shrunk."""
    penalty = strength * len(known) * np.diag(np.arange(known.shape[1]) > 0)
    return np.linalg.solve(known.T @ known + penalty, known.T @ wanted)


def _worst(errors: Floats, noise: Floats) -> Floats:
    """Each row's largest error, in spreads that a tenth of false rows would move little."""
    distance = np.abs(errors - column_quantiles(errors, 0.5))
    # Four fifths of a normal variable lie within 1.28 standard deviations.
    distance /= np.maximum(column_quantiles(distance, 0.8) / 1.28, noise)
    return distance.max(axis=1)


def column_quantiles(values: Floats, level: float) -> Floats:
    """As `np.quantile` down each column. A vectorised sort is several times as fast."""
    columns, place = np.array(values.T, order="C"), level * (len(values) - 1)
    columns.sort(axis=1)
    below, above = columns[:, int(place)], columns[:, int(np.ceil(place))]
    return below + (above - below) * (place - int(place))


def _typical(errors: Floats, noise: Floats) -> Bools:
    worst = _worst(errors, noise)
    return worst <= max(_OUTLIER, float(np.quantile(worst, 0.75)))


def _memory(errors: Floats, keep: Bools, step: float) -> tuple[Floats, Floats]:
    """How much of the last two errors' mean lasts, and its time constant, from two lags."""
    errors = errors * keep[:, None]
    recent = (errors + np.roll(errors, 1, axis=0)) / 2
    near = max(1, min(round(1800 / step), len(errors) // 20))
    slopes = [
        (recent[:-lag] * errors[lag:]).sum(axis=0) / np.maximum((recent**2).sum(axis=0), 1e-300)
        for lag in (near, 5 * near)
    ]
    first = slopes[0].clip(1e-3, 1)
    fading = -4 * near * step / np.log((slopes[1] / first).clip(0.1, 0.95))
    return np.minimum(first * np.exp(near * step / fading), 1.0), fading
