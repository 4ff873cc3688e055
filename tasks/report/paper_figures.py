"""The tables and figures of the paper's experiments, from their trials."""

import numpy as np
import pandas as pd
from scipy.stats import binomtest

from resest.tasks.report import figures
from resest_core.evaluation.experiments import PUBLISHED, PUBLISHED_PERCENT


def tables(trials: pd.DataFrame, success_tve: float) -> dict[str, pd.DataFrame]:
    by_name = dict(list(trials.assign(success=trials.tve <= success_tve).groupby("experiment")))
    sensor = _rates(by_name["sensor-bias"], ["estimator"])
    published = {
        (name, round(percent * 0.3)): value
        for name, values in PUBLISHED.items()
        for percent, value in zip(PUBLISHED_PERCENT, values, strict=True)
    }
    steps = (sensor.attacked_percent * 0.3).round()
    sensor["published_percent"] = [
        published.get(k) for k in zip(sensor.estimator, steps, strict=True)
    ]
    groups = by_name["state-bias"].groupby(["level", "estimator"])
    state = groups.agg(
        trials=("tve", "size"),
        success_percent=("success", "mean"),
        meters_attacked_percent=("meters_attacked", "mean"),
    )
    state[["success_percent", "meters_attacked_percent"]] *= 100
    for column in ("targeted_error", "largest_error"):
        for name, level in (
            ("p05", 0.05),
            ("p25", 0.25),
            ("median", 0.5),
            ("p75", 0.75),
            ("p95", 0.95),
        ):
            state[f"{column}_{name}"] = groups[column].quantile(level, interpolation="nearest")
    state = (
        state.reset_index()
        .rename(columns={"level": "targeted_states"})
        .astype({"targeted_states": int})
    )
    tau = _rates(by_name["tau"], ["estimator", "tau"])
    return {"sensor_bias": sensor, "state_bias": state, "tau": tau, "trials": trials}


def _rates(trials: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Success with Wilson's 95% interval."""
    rates = trials.groupby([*by, "level"]).success.agg(successes="sum", trials="size").reset_index()
    bands = [
        binomtest(k, n).proportion_ci(method="wilson")
        for k, n in zip(rates.successes, rates.trials, strict=True)
    ]
    rates.insert(len(by), "attacked_percent", (100 * rates.pop("level")).round(2))
    rates["success_percent"] = 100 * rates.successes / rates.trials
    rates[["low_percent", "high_percent"]] = 100 * np.array(bands)
    return rates


def pictures(numbers: dict[str, pd.DataFrame], span: str) -> dict[str, bytes]:
    return {
        "sensor_bias.png": _sensor_bias(numbers["sensor_bias"], span),
        "state_bias.png": _state_bias(numbers["state_bias"], span),
        "tau.png": _tau(numbers["tau"], span),
    }


def _sensor_bias(rates: pd.DataFrame, span: str) -> bytes:
    with figures.drawing(9, 4.8) as figure:
        axes = figure.subplots()
        for name in figures.in_order(rates.estimator):
            rows, colour = rates[rates.estimator == name], figures.colour(name)
            if name == "prior-only":  # it reads no meter, so all its trials measure one level
                axes.axhline(rows.success_percent.mean(), color=colour, ls="-.", label=name)
                continue
            x = rows.attacked_percent
            axes.fill_between(
                x, rows.low_percent, rows.high_percent, color=colour, alpha=0.18, lw=0
            )
            axes.plot(
                x,
                rows.success_percent,
                color=colour,
                marker=figures.marker(name),
                ms=3.5,
                label=name,
            )
            if name in PUBLISHED:
                axes.plot(
                    PUBLISHED_PERCENT,
                    PUBLISHED[name],
                    color=colour,
                    ls=":",
                    marker=figures.marker(name),
                    mfc="white",
                    label=f"{name}, published",
                )
        axes.set(
            title=f"Meters off by ±500%, {span}: {rates.trials.max()} trials a point, 95% bands",
            xlabel="meters attacked, %",
            ylabel="successful estimates, %",
        )
        figure.legend(loc="outside right center")
        return figures.png(figure)


def _state_bias(state: pd.DataFrame, span: str) -> bytes:
    counts, names = sorted(set(state.targeted_states)), figures.in_order(state.estimator)[::-1]
    needed = state.groupby("targeted_states").meters_attacked_percent.mean()
    titles = {
        "targeted_error": "RMS over the targeted states",
        "largest_error": "Largest over all states",
    }
    with figures.drawing(10, 4.8) as figure:
        panels = figure.subplots(1, 2, sharey=True)
        for axes, (column, title) in zip(panels, titles.items(), strict=True):
            for place, name in enumerate(names):
                rows = state[state.estimator == name].filter(like=column).clip(1e-5, 1e2)
                boxes = [
                    dict(zip(("whislo", "q1", "med", "q3", "whishi"), r, strict=True))
                    for r in rows.to_numpy()
                ]
                width = 0.8 / len(names)
                axes.bxp(
                    boxes,
                    np.arange(len(counts)) - 0.4 + width * (place + 0.5),
                    widths=0.8 * width,
                    showfliers=False,
                    patch_artist=True,
                    boxprops={"facecolor": figures.colour(name)},
                    medianprops={"color": "black"},
                    label=f"{name} (no prior)" if name == "rwl1" else name,
                )
            axes.set_xticks(range(len(counts)), [f"{k} ({needed[k]:.0f}%)" for k in counts])
            axes.set(
                title=title,
                yscale="log",
                xlabel="targeted states (share of meters needed)",
            )
            axes.grid(axis="y", alpha=0.3)
        panels[0].set_ylabel("relative error")
        figures.plain_log_labels(panels[0].yaxis)
        figure.suptitle(f"States biased by 50%, {span}. Boxes: quartiles. Whiskers: 5% and 95%")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
        return figures.png(figure)


def _tau(rates: pd.DataFrame, span: str) -> bytes:
    looks = zip((figures.GREY, figures.BLUE, figures.ORANGE, figures.PURPLE), "os^D", strict=True)
    with figures.drawing(8, 4.2) as figure:
        axes = figure.subplots()
        for (percent, rows), (colour, marker) in zip(
            rates.groupby("attacked_percent"), looks, strict=True
        ):
            axes.fill_between(
                rows.tau, rows.low_percent, rows.high_percent, color=colour, alpha=0.15, lw=0
            )
            axes.plot(
                rows.tau,
                rows.success_percent,
                color=colour,
                marker=marker,
                label=f"{percent:g}% attacked",
            )
        axes.set(
            title=f"rwl1-prior against τ, {span}",
            xlabel="τ, the probability of both ellipsoids",
            ylabel="successful estimates, %",
        )
        figure.legend(loc="outside right center")
        return figures.png(figure)
