"""What was learnt to be other than stated, in words, with the largest first."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from resest_core.grid import ac
from resest_core.identification import parameters as kinds
from resest_core.identification.noise import TAP_ROOM
from resest_core.identification.outcome import Outcome
from resest_core.identification.sample import column_medians
from resest_core.identification.screening import wrong_unit
from resest_core.measurement.corrections import findings_table
from resest_core.measurement.moves import branch_name

_MOST_WARNINGS = 5
_UNITS = {"p": "MW", "q": "Mvar", "v": "pu", "va": "degrees", "i": "kA", "ia": "degrees"}
_UNSURE = " (the history does not single this out; other errors nearby would read the same)"
_TOO_LARGE = "; that is more than real equipment shows, so it is not applied"
_ASIDE = "; the meter is set aside"
_PARTS = {
    **{kinds.RESISTANCE: "resistance", kinds.REACTANCE: "reactance"},
    **{kinds.SUSCEPTANCE: "shunt susceptance", kinds.CONDUCTANCE: "shunt conductance"},
}


class _Finding(NamedTuple):
    size: float  # how far it moves a reading, in standard deviations
    kind: str
    stated: float
    learnt: float
    applied: bool
    message: str


def findings(outcome: Outcome, applying: bool) -> pd.DataFrame:
    """Without `applying`, none of them is."""
    model, rows = outcome.learning.model, []
    meters = model.meters
    for meter in np.flatnonzero(model.live).tolist():
        place = str(meters.name[meter]), meters.element_type[meter], meters.element[meter]
        summed = model.channel_names[model.channel[meter]]
        name = f"meter {place[0]}" + f", seen only in the sum {summed}" * (summed != place[0])
        rows += [(*place, name, one) for one in _of_meter(outcome, meter, applying)]
    parameters = outcome.learning.parameters
    changed = parameters.index[~parameters.of_meter & (outcome.learning.values != 0)]
    for branch in np.union1d(changed, np.flatnonzero(outcome.movement)):
        end = model.grid.end_name[2 * branch]
        name, (kind, element, _) = branch_name(end), end.split()
        rows += [("", kind, int(element), name, one) for one in _of_branch(outcome, branch)]
    return findings_table(
        [
            (
                one.kind,
                *place,
                one.stated,
                one.learnt,
                one.applied and applying,
                f"{name}: {one.message}",
            )
            for *place, name, one in sorted(rows, key=lambda row: -row[-1].size)
        ]
    )


def faults(table: pd.DataFrame) -> dict[str, str]:
    """The messages that deserve a warning: what is not applied, and reversed signs. Each is under
    a name that does not change with the sizes, or with the cause that a meter is set aside for."""
    found: dict[str, str] = {}
    for row in table[~table.applied | (table.kind == "sign")].itertuples():
        subject = f"meter {row.meter}" if row.meter else f"{row.element_type} {row.element}"
        fault = "reversed sign" if row.kind == "sign" else "uncorrected error"
        found.setdefault(f"the {fault} of {subject}", row.message)
    return found


def broken_parts(table: pd.DataFrame) -> list[str]:
    return first_few(list(faults(table).values()))


def summary_figures(table: pd.DataFrame) -> dict[str, float]:
    """Counts; and of each kind the largest error that is applied, as a share of the stated."""
    applied = table[table.applied & (table.stated != 0)]
    shares = (applied.learnt / applied.stated - 1).abs()
    return {
        "count": len(table),
        "applied": int(table.applied.sum()),
        "meters_set_aside": table.meter[table.message.str.endswith(_ASIDE)].nunique(),
        **{
            f"largest_{kind}": float(shares[applied.kind == kind].to_numpy().max(initial=0.0))
            for kind in ("gain", "std_dev", "impedance", "ratio")
        },
    }


def first_few(messages: list[str]) -> list[str]:
    if (more := len(messages) - _MOST_WARNINGS) > 0:
        return [*messages[:_MOST_WARNINGS], f"{more} more findings need a look; see the findings"]
    return messages


def _of_meter(outcome: Outcome, meter: int, applying: bool) -> Iterator[_Finding]:
    learning, model = outcome.learning, outcome.learning.model
    channel, parameters = model.channel[meter], learning.parameters
    unit, sigma = _UNITS[model.meters.quantity[meter]], model.sigma[channel]
    aside, ending = bool(outcome.set_aside[channel]), _ASIDE * applying
    scale = model.unit[meter] / np.count_nonzero(model.channel == channel)
    if outcome.stuck[channel] or learning.wild[channel]:
        one = _broken(outcome, channel, scale, unit)
        yield one._replace(message=one.message + ending)
        return
    if learning.reversed[channel] != (model.corrections.gain[meter] < 0):
        message = (
            "the sign is reversed throughout the history (consumption is positive at a bus, and "
            "flow is positive into the branch)"
        )
        yield _Finding(2 * learning.size[channel] / sigma, "sign", 1.0, -1.0, not aside, message)
    own = parameters.of_meter & (parameters.index == channel) & (learning.values != 0)
    for j in np.flatnonzero(own).tolist():
        error, message = learning.values[j] * parameters.usual[j], _qualified(outcome, j)
        message += ending * aside
        if parameters.kind[j] == kinds.GAIN:
            words = f"reads about {_percent(error)} too {'high' if error > 0 else 'low'}"
            yield _Finding(learning.effects[j], "gain", 1.0, 1 + error, not aside, words + message)
        else:
            words = f"has an offset of about {error * scale:+.2g} {unit}"
            yield _Finding(
                learning.effects[j], "offset", 0.0, error * scale, not aside, words + message
            )
    factor = (outcome.own_sigma if aside else outcome.sigma)[channel] / sigma
    if factor != 1 and (outcome.noisy[channel] or not aside):
        stated = float(model.meters.std_dev[meter])
        message = f"scatters by about {factor * stated:.2g} {unit}, {factor:.2g} times its std_dev"
        if not aside and outcome.sigma[channel] > 1.5 * outcome.own_sigma[channel]:
            message += ", since a branch's error is left uncorrected"
        message += (_TOO_LARGE + ending) * aside
        size = abs(np.log(factor)) if not aside else factor
        yield _Finding(size, "std_dev", stated, factor * stated, not aside, message)


def _broken(outcome: Outcome, channel: int, scale: float, unit: str) -> _Finding:
    """A cause is named only if it accounts for the readings."""
    sample, learning, model = outcome.sample, outcome.learning, outcome.learning.model
    known = np.isfinite(sample.residuals[:, channel])
    read, should = learning.channels[sample.solved, channel][known], sample.fitted[known, channel]
    miss = float(column_medians(np.abs(sample.residuals[:, [channel]]))[0])
    size = miss / model.sigma[channel]
    if outcome.stuck[channel]:
        value = float(read[-1] * scale)
        message = f"stuck at {value:.6g} {unit}, while the other meters show that it changes"
        return _Finding(max(size, 10.0), "stuck", np.nan, value, False, message)
    if not ac.is_angle(model.rows.kind)[channel] and should.all():
        ratio = float(np.median(read / should))
        if np.median(np.abs(read - ratio * should)) < 0.1 * min(np.median(np.abs(read)), miss):
            message = f"reads about {ratio:.2g} times what it should" + _TOO_LARGE
            if not 1 / 8 < abs(ratio) < 8:
                message = wrong_unit(10.0 ** round(np.log10(abs(ratio))))
            return _Finding(size, "gain", 1.0, ratio, False, message)
    offset = float(np.median(sample.residuals[known, channel]) * scale)
    message = (
        f"contradicts the other meters throughout the history, by about {miss * scale:.2g} {unit}; "
        "check its element and side"
    )
    return _Finding(size, "offset", 0.0, offset, False, message)


def _of_branch(outcome: Outcome, branch: int) -> Iterator[_Finding]:
    learning, parameters = outcome.learning, outcome.learning.parameters
    own = ~parameters.of_meter & (parameters.index == branch) & (learning.values != 0)
    ratio = np.flatnonzero(own & (parameters.kind == kinds.RATIO))
    if len(ratio) or outcome.movement[branch]:
        error = float(np.expm1((learning.values * parameters.usual)[ratio].sum()))
        words = [f"ratio {_against(error)}{_qualified(outcome, j)}" for j in ratio.tolist()]
        applied = bool((outcome.values[ratio] != 0).all())
        if movement := outcome.movement[branch] / TAP_ROOM * applied:
            words.append(
                f"its tap moves unreported, by about {_percent(movement)}, and is estimated with "
                "each snapshot"
            )
        size = max(learning.effects[ratio].sum(), movement / 1e-3)
        yield _Finding(size, "ratio", 1.0, 1 + error, applied, "; ".join(words))
    parts = np.flatnonzero(own & (parameters.kind != kinds.RATIO))
    for applied in (False, True):
        if len(these := parts[(outcome.values[parts] != 0) == applied]):
            these = these[np.argsort(-learning.effects[these])]
            told = [_impedance(outcome, j) for j in these]
            clear = [
                words for j, (_, _, words) in zip(these, told, strict=True) if _certain(outcome, j)
            ]
            message = ", ".join(clear or [told[0][2] + _UNSURE]) + _TOO_LARGE * (not applied)
            lead = next((k for k, j in enumerate(these) if _certain(outcome, j)), 0)
            yield _Finding(
                learning.effects[these[0]], "impedance", *told[lead][:2], applied, message
            )


def _impedance(outcome: Outcome, j: int) -> tuple[float, float, str]:
    """The stated and the learnt value, in ohms or microsiemens at the second end; and in words."""
    parameters, grid = outcome.learning.parameters, outcome.learning.model.grid
    kind, branch = parameters.kind[j], parameters.index[j]
    error = outcome.learning.values[j] * parameters.usual[j]
    kv = grid.node_kv[grid.end_node[2 * branch + 1]] if len(grid.node_kv) else np.nan
    ohms = kv**2 / grid.base_mva if kv > 0 else 1.0
    if kind in (kinds.RESISTANCE, kinds.REACTANCE):
        impedance = ohms / parameters.pi.series[branch]
        stated = impedance.real if kind == kinds.RESISTANCE else impedance.imag
        return stated, stated * np.exp(error), f"{_PARTS[kind]} {_against(np.expm1(error))}"
    shunt = parameters.pi.shunt[branch]
    stated = shunt.imag if kind == kinds.SUSCEPTANCE else shunt.real
    words = f"{_PARTS[kind]} {_against(error / stated)}" if abs(stated) > abs(error) / 3 else ""
    if not words:
        draws = -error if kind == kinds.SUSCEPTANCE else error
        amount = f"{abs(draws) * grid.base_mva:.2g} {'Mvar' if kind == kinds.SUSCEPTANCE else 'MW'}"
        what = "magnetising branch" if outcome.learning.model.transformers[branch] else "shunt"
        words = (
            f"its {what} draws about {amount} {'more' if draws > 0 else 'less'} than the model's"
        )
    return 1e6 * stated / ohms, 1e6 * (stated + error) / ohms, words


def _certain(outcome: Outcome, j: int) -> bool:
    return bool(outcome.learning.selection and outcome.learning.selection.certain[j])


def _qualified(outcome: Outcome, j: int) -> str:
    learning = outcome.learning
    beyond = abs(learning.values[j] * learning.parameters.usual[j]) > learning.parameters.bound[j]
    return _UNSURE * (not _certain(outcome, j)) + _TOO_LARGE * bool(beyond)


def _against(share: float) -> str:
    return f"about {_percent(share)} {'above' if share > 0 else 'below'} the model's"


def _percent(share: float) -> str:
    return f"{float(f'{100 * abs(share):.2g}'):g}%"
