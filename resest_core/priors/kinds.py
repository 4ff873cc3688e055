"""The priors, by name."""

from resest_core.priors.base import Prior
from resest_core.priors.calibrated.prior import CalibratedPrior
from resest_core.priors.paper.prior import PaperPrior

PRIORS: dict[str, type[Prior]] = {prior.kind: prior for prior in (CalibratedPrior, PaperPrior)}
