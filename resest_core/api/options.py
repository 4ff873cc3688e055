"""Check the prior and the estimator's options that a caller gives."""

from numbers import Integral, Real

from resest_core.errors import InputError
from resest_core.estimators.base import EstimatorOptions
from resest_core.priors.base import Prior


def checked_options(false_alarm_rate: float, tau: float, events: str) -> EstimatorOptions:
    for name, value in (("false_alarm_rate", false_alarm_rate), ("tau", tau)):
        if not (isinstance(value, Real) and 0 < value < 1):
            raise InputError(f"{name} is {value!r}; give a probability above 0 and below 1")
    if not (isinstance(events, str) and events in ("believe", "doubt")):
        raise InputError(f"events is {events!r}; give 'believe' or 'doubt'")
    return EstimatorOptions(tau=float(tau), false_alarm_rate=float(false_alarm_rate), events=events)


def checked_workers(workers: int | None) -> int | None:
    if workers is not None and not (isinstance(workers, Integral) and workers > 0):
        raise InputError(f"workers is {workers!r}; give a whole number above zero, or None for all")
    return workers


def checked_prior(prior: object) -> Prior:
    if not isinstance(prior, Prior):
        raise InputError(
            f"prior is {type(prior).__name__}; give what fit_prior or load_prior returns. With no "
            "history, use estimate(net, None, time)"
        )
    return prior
