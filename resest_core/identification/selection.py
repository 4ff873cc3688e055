"""Which parameters differ from their stated values: sparse Bayesian learning (Tipping 2001).

A priori, each parameter has its family's common spread, which is zero unless the history shows
one, and with a small probability a large error of its own. All start free. Each prior variance
then moves towards what its cavity supports: what the history says of it, given the others.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logsumexp

from resest_core.array_types import Bools, Floats
from resest_core.identification.joint import Joint, Posterior
from resest_core.identification.parameters import RATIO

# Variances are in units of a parameter's usual error. All these are round choices.
_EXACT = 1e-7  # stands for zero
_COMMON = np.append(0.0, np.geomspace(0.003, 4.0, 12))  # the spreads that a family may have
_COMMON_EVIDENCE = 6.0  # the log likelihood ratio that one must reach
_OWN, _OWN_WEIGHTS = np.array([1.0, 25.0, 2500.0]), np.array([0.8, 0.19, 0.01])
_STRENGTH = 20.0  # of a family's stated share, in members
_SHRINK, _GROW = 8.0, 100.0  # the most that a variance changes by in a step
_SINGLED_OUT = 0.9  # the probability that it, and no rival, explains what was seen
_RIVAL = 0.05  # the probability from which a rival takes part of a correction
_AS_WELL = 2 * np.log(_SINGLED_OUT / (1 - _SINGLED_OUT))  # the same odds, as a difference in χ²
_SHARPEST = 100.0  # standard deviations: beyond, rivals differ by the linearisation alone
_MOST_CONTESTED = 40  # each costs a solve
_POSSIBLE = 0.07  # a less likely error lies outside a 95% interval, and does not widen it
_STRAY = 2e-4  # of the parameters: so few errors of a large grid do not hide each other
_COULD_BE = 0.1  # with this weight in the variance, an error lies within about three deviations
_UNSEEN = 0.05  # with less of its prior variance resolved, a parameter is left as stated


@dataclass(frozen=True, eq=False)
class Selection:
    values: Floats  # zero where there is no correction
    certain: Bools  # the history singles it out
    state_variance: Floats
    prior: Floats


def select(joint: Joint, start: Floats | None) -> Selection:
    """`start` has the prior variances of an earlier selection, to go on from."""
    parameters = joint.parameters
    if not joint.values.any():  # the score test, which spares an exact model the search
        posterior = joint.solve(np.full(len(parameters), _EXACT), move=False)
        share = parameters.share
        for _ in range(3):  # among very many parameters, the stated share finds some by chance
            common, share, odds = _families(joint, posterior, share)
        if not common.any() and not (odds > 0).any():
            return _finish(joint, posterior, common, share, odds)
        if not common.any() and (odds > 0).mean() < _STRAY:
            return _one_by_one(joint, posterior, common, share, odds)
    prior = np.maximum(1.0, joint.values**2) if start is None else start
    share = parameters.share
    for _ in range(25):
        posterior = joint.solve(prior)
        common, share, odds = _families(joint, posterior, share)
        centre, spread = posterior.cavity
        target = _EXACT + common + expit(odds) * (centre**2 - spread - common).clip(0)
        # Ratios stay free here, so that no voltage meter is overruled where taps explain as much.
        target = np.maximum(target, parameters.kind == RATIO)
        if not np.isfinite(posterior.step) or (np.abs(target - prior) < prior + spread / 3).all():
            break
        prior = target.clip(prior / _SHRINK, np.maximum(prior * _GROW, spread))
    return _one_by_one(joint, posterior, common, share, odds)


def _one_by_one(
    joint: Joint, posterior: Posterior, common: Floats, share: Floats, odds: Floats
) -> Selection:
    own = odds > 0
    for _ in range(15):  # parameters that can stand in for each other enter one at a time
        centre, spread = posterior.cavity
        posterior = joint.solve(_EXACT + common + own * np.maximum(centre**2, spread))
        odds = _log_odds(*posterior.cavity, common, share)
        before, best = own, int(np.argmax(np.where(own, -np.inf, odds)))
        own = own & (odds > 0)
        own[best] |= odds[best] > 0
        if (own == before).all() and not posterior.step > 1:
            break
    return _finish(joint, posterior, common, share, np.where(own, odds, odds.clip(max=0)))


def _finish(
    joint: Joint, posterior: Posterior, common: Floats, share: Floats, odds: Floats
) -> Selection:
    """Share each correction with its rivals, and leave alone what the history cannot see."""
    prior, own, contested = posterior.prior.copy(), odds > 0, np.zeros(len(odds), dtype=bool)
    mimicked, doubt = contested.copy(), np.zeros(len(odds))
    for j in np.argsort(-odds)[: min(own.sum(), _MOST_CONTESTED)]:
        centre, spread = _without(joint, posterior, j, _EXACT + common[j]).cavity
        centre[j], spread[j] = posterior.cavity[0][j], posterior.cavity[1][j] + _EXACT
        spread = spread + (centre / _SHARPEST) ** 2
        rivals = np.where(
            own & (np.arange(len(own)) != j), -np.inf, _log_odds(centre, spread, common, share)
        )
        # A rarer error that fits as well takes no share, but the history has not ruled it out.
        fits = centre**2 / (spread + common)
        mimics = ~own & (centre**2 < _OWN[-1]) & (fits > fits[j] - _AS_WELL)
        mimicked[j] = mimics.any()
        doubt = np.maximum(doubt, _COULD_BE * centre**2 * (mimics & (fits[j] > 4 * _AS_WELL)))
        chance = np.exp(rivals - logsumexp(rivals))
        if chance[j] < _SINGLED_OUT:
            sharing = chance > _RIVAL
            prior[sharing], contested[sharing] = (common + chance * centre**2)[sharing], True
            prior[j], contested[j] = _EXACT + common[j] + chance[j] * centre[j] ** 2, True
    # An error that the meters cannot show is as likely as it was before.
    possible = np.maximum(doubt, (expit(odds) > _POSSIBLE) * np.maximum(expit(odds), 2 * _COULD_BE))
    unsure = joint.solve(np.maximum(prior, possible), move=False) if possible.any() else posterior
    free = own | contested | ((common > 0) & (posterior.resolved > _UNSEEN))
    if free.any():
        posterior = joint.solve(np.where(free, prior, _EXACT))
    joint.values = np.where(free & np.isfinite(posterior.mean), joint.values, 0.0)
    certain = ~contested & ~mimicked & (joint.values**2 > 9 * unsure.variance)
    variance = np.nan_to_num(unsure.state_variance) * (free.any() or possible.any())
    return Selection(joint.values, certain, variance, prior)


def _without(joint: Joint, posterior: Posterior, j: int, variance: float) -> Posterior:
    """As if parameter j had only this prior variance: an update of rank one."""
    column, added = joint.covariance(posterior, j), 1 / variance - 1 / posterior.prior[j]
    gain = added / (1 + added * posterior.variance[j]) * column
    return replace(
        posterior,
        mean=posterior.mean - gain * posterior.mean[j],
        variance=(posterior.variance - gain * column).clip(1e-300),
    )


def _families(joint: Joint, posterior: Posterior, share: Floats) -> tuple[Floats, Floats, Floats]:
    """For each parameter: its family's common spread and share of own errors, and its log odds."""
    parameters, (centre, spread) = joint.parameters, posterior.cavity
    family = parameters.family
    logs = [np.logaddexp(*_log_densities(centre, spread, common, share)) for common in _COMMON]
    evidence = np.array([np.bincount(family, log) for log in logs])
    evidence[0] += _COMMON_EVIDENCE
    common = _COMMON[evidence.argmax(axis=0)][family]
    common[joint.moving] = _COMMON[-1]  # a tap that moves has no reason to average its stated place
    odds = _log_odds(centre, spread, common, share)
    found = np.bincount(family, expit(odds))[family] + _STRENGTH * parameters.share
    return common, found / (np.bincount(family)[family] + _STRENGTH), odds


def _log_odds(centre: Floats, spread: Floats, common: Floats, share: Floats) -> Floats:
    without, with_own = _log_densities(centre, spread, common, share)
    return np.nan_to_num(with_own - without, nan=-np.inf)


def _log_densities(
    centre: Floats, spread: Floats, common: Floats | float, share: Floats
) -> tuple[Floats, Floats]:
    """Of the cavity's mean, jointly with having no error of its own, and with having one."""
    variances = (spread + common)[:, None] + np.append(0.0, _OWN)
    logs = -0.5 * (centre[:, None] ** 2 / variances + np.log(variances))
    own = np.logaddexp.reduce(logs[:, 1:] + np.log(_OWN_WEIGHTS), axis=1)
    return np.log1p(-share) + logs[:, 0], np.log(share) + own
