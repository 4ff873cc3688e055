"""One sparse least-squares problem in the parameters and the states of a few operating points.

The snapshots are grouped by their operating point, and each group is averaged into one
pseudo-snapshot with little noise. So the problem does not grow with the history, and the noise
in the states does not bias the gains, as it does in a regression on noisy inputs.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from resest_core.array_types import Bools, Floats, Ints
from resest_core.grid import ac
from resest_core.identification.parameters import GAIN, OFFSET, RATIO, Parameters
from resest_core.identification.sample import Sample, column_means
from resest_core.linalg import ldl
from resest_core.linalg.sparse import Sparse, transposed_times
from resest_core.measurement.branches import linearise
from resest_core.measurement.model import STILL

# Round choices.
# The work grows with the cube of the number of groups: up to these many states, 8 and 4; then 2.
_SPLITS = ((700, 3), (3000, 2), (np.inf, 1))
_SMALLEST_GROUP = 8
_DRIFT = 0.05  # of a meter's noise does not average out, since real noise is not white
_LONGEST_STEP = 0.5  # in a state, or in the logarithm of an impedance


def groups_of(sample: Sample) -> Ints:
    """Halve the snapshots again and again, across the direction in which the flows vary most."""
    channels = slice(sample.solver.model.n_channels)
    values = (sample.fitted / sample.solver.sigma)[:, channels]
    values = values[:, ~ac.is_angle(sample.solver.model.rows.kind) | (values.shape[1] < 2)]
    labels = np.zeros(len(values), dtype=np.int64)
    for split in range(next(n for most, n in _SPLITS if sample.unknowns.shape[1] <= most)):
        if len(values) < _SMALLEST_GROUP * 2 ** (split + 1):
            break
        for label in range(2**split):
            rows = np.flatnonzero(labels == label)
            centred = values[rows] - values[rows].mean(axis=0)
            along = np.linalg.eigh(centred @ centred.T)[1][:, -1]
            labels[rows[np.argsort(along)[len(rows) // 2 :]]] += 2**split
    return labels


@dataclass(frozen=True, eq=False)
class Posterior:
    """Of the parameters' values, under the zero-mean normal prior with the variances `prior`."""

    prior: Floats
    mean: Floats
    variance: Floats
    state_variance: Floats  # what the parameters leave uncertain of the unknowns
    factors: Floats
    step: float  # the longest, in standard deviations

    @property
    def resolved(self) -> Floats:
        """The share of each prior variance that the history removed."""
        return (1 - self.variance / self.prior).clip(1e-9)

    @property
    def cavity(self) -> tuple[Floats, Floats]:
        """The mean and the variance that each would have with no prior of its own."""
        return self.mean / self.resolved, self.variance / self.resolved


class Joint:
    """Pseudo-snapshot k reads (1 + gain) · h(xₖ; branches) + offset. `values` is where it stands.

    `sample` was fitted at the given `values`, to readings that they had corrected. `sigma` is the
    noise of each of its rows, and only the `used` ones count.
    """

    def __init__(
        self,
        parameters: Parameters,
        values: Floats,
        sample: Sample,
        labels: Ints,
        sigma: Floats,
        used: Bools,
    ) -> None:
        self.parameters, self.values, self.solver = parameters, values.copy(), sample.solver
        solver, (gain, offset) = sample.solver, self._meters()
        groups = [labels == label for label in range(labels.max() + 1)]
        self._unknowns = np.array([sample.unknowns[rows].mean(axis=0) for rows in groups])
        used = used & sample.ordinary
        fitted = np.array([linearise(solver.network, x)[0] for x in self._unknowns])
        means = np.array([column_means(sample.residuals[rows], used[rows]) for rows in groups])
        self._targets = gain * (fitted + means) + offset
        self._targets[:, solver.taps.start :] = 0.0
        counts = np.array([used[rows].sum(axis=0) for rows in groups])
        self._weights = counts / (1 + counts * _DRIFT**2) / sigma**2
        # Guesses do not get better by being repeated. And a tap may move with the load.
        guessed = np.arange(len(sigma)) >= solver.pseudo.start
        self._weights[:, guessed] = sigma[guessed] ** -2

        moving = solver.branches.transformers[sigma[solver.taps] > STILL]
        self.moving = (parameters.kind == RATIO) & np.isin(parameters.index, moving)

        of_branch = np.flatnonzero(~parameters.of_meter)
        shape = solver.branches.count, len(parameters)
        owned = csr_array(
            (np.ones(len(of_branch)), (parameters.index[of_branch], of_branch)), shape
        )
        self._term, self._of_term = owned[solver.branches.branch].nonzero()
        self._lay_out(solver.jacobian(self._unknowns[0]))

    def _lay_out(self, own: Sparse) -> None:
        parameters, size = self.parameters, self._unknowns.size
        self._row = np.append(
            parameters.index[parameters.of_meter], self.solver.branches.row[self._term]
        )
        self._column = np.append(np.flatnonzero(parameters.of_meter), self._of_term)
        self._own_row = np.repeat(np.arange(len(own.start) - 1), np.diff(own.start))
        rows, columns = [], []
        for k in range(len(self._unknowns)):
            rows.append(np.append(self._own_row, self._row) + k * (len(own.start) - 1))
            columns.append(np.append(own.columns + k * own.width, self._column + size))
        row = np.concatenate([*rows, self._targets.size + np.arange(len(parameters))])
        self._order = np.argsort(row, kind="stable")
        self._start = np.append(0, np.bincount(row).cumsum())
        self._columns = np.concatenate([*columns, size + np.arange(len(parameters))])[self._order]
        self._pattern = ldl.analyse(self._start, self._columns, size + len(parameters))

    def _meters(self) -> tuple[Floats, Floats]:
        """The gain and the offset of each row."""
        rest = np.zeros(len(self.solver.sigma) - self.solver.model.n_channels)
        gain, offset = (
            np.append(self.parameters.part(self.values, k), rest) for k in (GAIN, OFFSET)
        )
        return 1 + gain, offset

    def _linearise(self) -> tuple[Floats, list[Floats], Floats]:
        """The residuals; and for each pseudo-snapshot, its slopes by state and by parameter."""
        parameters, branches = self.parameters, self.solver.branches
        changes, (gain, offset) = parameters.branches(self.values), self._meters()
        ends = parameters.pi.ends(changes)
        network, place = branches.with_ends(*ends), self._term
        entry = parameters.kind[self._of_term], branches.end[place]
        by_own, by_mutual = (slopes[entry] for slopes in parameters.slopes(changes))
        of_meter = parameters.index[parameters.of_meter]
        is_gain = parameters.kind[parameters.of_meter] == GAIN
        residuals, by_parameter = self._targets - offset, []
        by_state: list[Floats] = []
        for k, unknowns in enumerate(self._unknowns):
            h, jacobian = linearise(network, unknowns)
            residuals[k] -= gain * h
            ac.wrap(network.rows.kind, residuals[k])
            a, b = branches.by_admittance(unknowns, *ends)
            of_branch = (a[place] * by_own + b[place] * by_mutual).real * gain[branches.row[place]]
            by_state.append(jacobian.values * gain[self._own_row])
            by_parameter.append(np.append(np.where(is_gain, h[of_meter], 1.0), of_branch))
        return residuals, by_state, np.array(by_parameter) * parameters.usual[self._column]

    def solve(self, prior: Floats, move: bool = True) -> Posterior:
        """One Gauss-Newton step."""
        residuals, by_state, by_parameter = self._linearise()
        parts = [part for pair in zip(by_state, by_parameter, strict=True) for part in pair]
        size, pattern = self._unknowns.size, self._pattern
        slopes = np.concatenate([*parts, np.ones(len(prior))])[self._order]
        jacobian = Sparse(self._start, self._columns, slopes, size + len(prior))
        weights = np.append(self._weights, 1 / prior)
        factors = ldl.factorise(pattern, jacobian, weights)
        gradient = transposed_times(jacobian, weights * np.append(residuals, -self.values))
        step, variance = ldl.solve(pattern, factors, gradient), ldl.diagonal(pattern, factors)
        posterior = Posterior(
            prior,
            self.values + step[size:],
            variance[size:],
            variance[:size].reshape(self._unknowns.shape).mean(axis=0),
            factors,
            float(np.sqrt(step[size:] ** 2 / np.maximum(variance[size:], 1e-3)).max()),
        )
        if move and np.isfinite(posterior.step):
            parameters = self.parameters
            limited = np.append(step[:size], (step[size:] * parameters.usual)[~parameters.of_meter])
            step *= min(1.0, _LONGEST_STEP / np.abs(limited).max(initial=1e-300))
            self._unknowns += step[:size].reshape(self._unknowns.shape)
            self.values = self.values + step[size:]
        return posterior

    def covariance(self, posterior: Posterior, parameter: int) -> Floats:
        """Of every parameter with this one."""
        unit = np.zeros(len(self._pattern.place))
        unit[self._unknowns.size + parameter] = 1.0
        return ldl.solve(self._pattern, posterior.factors, unit)[self._unknowns.size :]

    def effects(self, sigma: Floats) -> Floats:
        """How far each parameter's error moves a channel at most, in units of its `sigma`."""
        slopes = np.sqrt((self._linearise()[2] ** 2).mean(axis=0))
        scale = np.append(sigma, np.full(len(self.solver.sigma) - len(sigma), np.inf))
        effects = np.zeros(len(self.values))
        np.maximum.at(effects, self._column, slopes / scale[self._row])
        return effects * np.abs(self.values)
