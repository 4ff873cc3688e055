"""Find a branch that went out when nobody reported it.

Every branch is screened on the equations that it stands in, which is cheap. The few that would
explain most are then fitted in full, and weighed by their evidence.
"""

import numpy as np

from resest_core.array_types import Floats
from resest_core.estimators.bayes.accounts import Account
from resest_core.estimators.bayes.fitting.propagation import Posterior, log_densities
from resest_core.grid import ac

# Chosen on the twin's days of 2017 and June 2018. With half the meters false, the true outage
# often promises nothing, but is among the first three.
_CANDIDATES, _PROMISING = 3, -1.5
_CLEAR = 8.0  # a promise that needs no trial before the full fit
_MOST_OUTAGES = 3  # at once; a round choice


def search(stated: Account, rate: float) -> list[Account]:
    """`stated`, and the accounts with branches out; the likeliest first."""
    found, current = [stated], stated
    while current.modes and not stated.final and len(current.outages) < _MOST_OUTAGES:
        if not current.disagreement and not current.modes[0].eventful:
            break
        for branch, gain in _candidates(current):
            outages = (*current.outages, branch)
            trial = stated.problem.without_branches(outages).without_events().from_prior()
            if gain > _CLEAR or trial.evidence > current.evidence:
                found.append(Account.of(stated.problem, rate, outages))
        found.sort(key=lambda account: -account.evidence)
        if found[0] is current:
            break
        current = found[0]
    return found


def _candidates(account: Account) -> list[tuple[int, float]]:
    branches = account.problem.structure.branches
    gains = np.max([_screen(account, mode.fit) for mode in account.modes], axis=0)
    gains[branches.bridge], gains[list(account.outages)] = -np.inf, -np.inf
    structure = account.problem.structure
    least = _PROMISING + structure.multiplicity * structure.large  # some promise by chance
    return [(b, gains[b]) for b in np.argsort(-gains)[:_CANDIDATES].tolist() if gains[b] > least]


def _screen(account: Account, fit: Posterior) -> Floats:
    """For each branch, the rise in log evidence that its outage promises."""
    problem, branches = account.problem, account.problem.structure.branches
    mixtures, rows, metered = problem.mixtures, branches.row, branches.metered
    misses, spreads = fit.misses[rows], fit.spreads[rows]
    # A dead branch's own meters read zero, whatever the state.
    dead = np.where(metered, mixtures.targets[rows], misses + branches.flows(fit.unknowns))
    gain = log_densities(mixtures, fit.shares, rows, dead, spreads * ~metered)
    gain -= log_densities(mixtures, fit.shares, rows, misses, spreads)
    # The fit may be too wrong for the buses' equations to help.
    gain[branches.stated.rows.kind[rows] == ac.CURRENT_ANGLE] = 0  # no current has no angle
    return np.maximum(
        *(np.bincount(branches.branch, g, branches.count) for g in (gain, gain * metered))
    )
