"""The estimators, by name. A new one is a subclass of `Estimator` and a line here."""

from resest_core.errors import InputError
from resest_core.estimators.base import Estimator
from resest_core.estimators.bayes.estimator import Bayes
from resest_core.estimators.l1.rwl1 import ReweightedL1, ReweightedL1WithPrior
from resest_core.estimators.prior_only import PriorOnly
from resest_core.estimators.wls import LargestNormalisedResidual, WeightedLeastSquares

ESTIMATORS: dict[str, type[Estimator]] = {
    "bayes": Bayes,
    "wls": WeightedLeastSquares,
    "wls-lnr": LargestNormalisedResidual,
    "rwl1": ReweightedL1,
    "rwl1-prior": ReweightedL1WithPrior,
    "prior-only": PriorOnly,
}


def estimator_named(name: str) -> type[Estimator]:
    if name not in ESTIMATORS:
        raise InputError(f"unknown estimator {name!r}: choose from {', '.join(ESTIMATORS)}")
    return ESTIMATORS[name]
