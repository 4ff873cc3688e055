"""The classes of error that each equation can have, and how common each is thought to be.

| group | classes |
|---|---|
| `METER` | honest; three ever wider ways of being false |
| `SETPOINT` | the prior's error; three times that; a jump, which is an event; a huge jump |
| `FACTOR` | the same for a common factor, but for the last |
| `ORDINARY` | either of those two, on the hypothesis that nothing happened |
| `LEVEL` | all loads and sources together: nothing; a jump, as when load is shed |
| `TAP` | a transformer's ratio: as usual; (unused); moved; moved far |
| `SHIFT` | an entry of a coordinated attack: zero; small; large |
| `EXACT` | one class only, as for a zero injection, a trusted meter or the PMUs' clock |

The sizes are round choices from what such equipment does. They and the concentrations were
checked on the twin's days of 2017 and June 2018, with and without events.
"""

import numpy as np

from resest_core.array_types import Floats
from resest_core.estimators.base import Snapshot
from resest_core.estimators.bayes.fitting.propagation import ABSENT, Mixtures
from resest_core.estimators.bayes.fitting.structure import Structure

EXACT, METER, SETPOINT, ORDINARY, FACTOR, LEVEL, SHIFT, TAP = range(8)
# Dirichlet priors. A small sum leaves the shares to the snapshot, and a large one holds them.
_CONCENTRATION = np.array(
    [
        (1.0, 0, 0, 0),
        (1.0, 0.1, 0.1, 0.1),
        (95.0, 4.5, 0.5, 0.01),
        (95.0, 4.5, 0, 0),
        (95.0, 4.5, 0.5, 0),
        (999.0, 1.0, 0, 0),
        (1.0, 0.5, 0.5, 0),
        (999.0, 0, 0.5, 0.005),
    ]
)
# A false meter's error, for each class: a share of the reading, or at least so many σ.
_OF_READING, _SIGMAS = np.array([0.0, 0.1, 0.7, 8.0]), np.array([1.0, 8.0, 40.0, 200.0])
_WIDE, _LEAST_JUMP = 3.0, 10.0  # times the prior's error
_HUGE = 5.0  # times a jump
_VOLTAGE_JUMP = 0.03  # per unit
_FACTOR = np.array([1.0, _WIDE, _LEAST_JUMP, _LEAST_JUMP])
_LEVEL = np.array([1e-3, 0.3, 0.3, 0.3])
_TAP = np.array([0.0, 0.0, 0.03, 0.1])  # beyond what it ordinarily strays by


def _shares(*meters: float) -> Floats:
    shares = _CONCENTRATION.copy()
    shares[METER] = meters or shares[METER]
    return shares / shares.sum(axis=1, keepdims=True)


SHARES, BELIEVING, SUSPICIOUS = _shares(), _shares(97, 1, 1, 1), _shares(2, 1, 1, 1)


def mixtures(structure: Structure, snapshot: Snapshot) -> Mixtures:
    """Trusted meters are fallible here, so that the others can be seen to contradict them."""
    model, prediction, present = structure.model, snapshot.prediction, snapshot.present
    readings, factors = prediction.mean.copy(), prediction.errors.factors
    readings[present] = snapshot.readings
    size = np.hypot(prediction.mean, prediction.deviation)
    meters = np.maximum(size[:, None] * _OF_READING, model.sigma[:, None] * _SIGMAS)
    meters[:, -1] = np.maximum(meters[:, -1], np.abs(readings - prediction.mean))  # no bound

    own, setpoints = np.sqrt(prediction.spread * factors.own), prediction.setpoints
    jump = np.maximum(np.abs(setpoints), structure.size)
    jump = np.maximum(np.where(structure.power[: len(own)], jump, _VOLTAGE_JUMP), _LEAST_JUMP * own)
    clocks = structure.n_extra - structure.n_taps
    counts = [len(own), structure.n_taps, clocks, factors.loadings.shape[1], 1]
    deviations = [
        meters,
        np.array([own, _WIDE * own, jump, _HUGE * jump]).T,
        np.hypot(structure.extra_sigma[:, None], _TAP),
        np.array([_FACTOR, _LEVEL]).repeat(counts[3:], axis=0),
    ]
    groups = np.where(present, np.where(model.virtual, EXACT, METER), ABSENT)
    return Mixtures(
        np.concatenate([readings, setpoints, np.zeros(sum(counts[1:]))]),
        np.concatenate(deviations) ** 2,
        np.concatenate([groups, np.array([SETPOINT, TAP, EXACT, FACTOR, LEVEL]).repeat(counts)]),
        _CONCENTRATION,
    )
