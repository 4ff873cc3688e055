"""A user's files, made with pandapower alone."""

from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

HISTORY, TODAY = 168, 40
COLUMNS = ["meter", "measurement_type", "element_type", "element", "side"]


def meter_table(net, quantities=("p", "q", "v")):
    rows = [(f"{q}_{bus}", q, "bus", bus, "") for bus in net.bus.index for q in quantities]
    for table, sides in (("line", ("from", "to")), ("trafo", ("hv", "lv"))):
        rows += [
            (f"{q}_{table}{i}_{s}", q, table, i, s)
            for i in net[table].index
            for s in sides
            for q in "pq"
        ]
    return pd.DataFrame(rows, columns=COLUMNS).assign(std_dev=1e-3)


def read_off(net, meters):
    """What `runpp` says that each meter reads. A bus's power counts its shunt."""
    units = {"p": "p{}_mw", "q": "q{}_mvar", "v": "vm_pu", "va": "va_degree"}
    return np.array(
        [
            net[f"res_{kind}"].at[element, units[q].format(f"_{side}" if side else "")]
            for _, q, kind, element, side in meters[COLUMNS].itertuples(index=False)
        ]
    )


def voltages(table):
    return (table.vm_pu * np.exp(1j * np.radians(table.va_degree))).to_numpy()


def with_measurements(net, meters, values):
    net.measurement = (
        meters.rename(columns={"meter": "name"}).assign(value=values).dropna(subset="value")
    )
    net.measurement["side"] = net.measurement.side.where(net.measurement.side != "", None)
    return net


def make_export(folder):
    """IEEE 30, hourly. In the last snapshots 40% of meters are off by 10 to 100σ, and 5% silent."""
    rng, net = np.random.default_rng(30), pn.case_ieee30()
    pp.to_json(net, str(folder / "grid.json"))
    meters = meter_table(net).query("side not in ('to', 'lv')").reset_index(drop=True)
    times = pd.date_range("2024-03-01", periods=HISTORY + TODAY, freq="h", tz="UTC", name="time")
    level = (
        0.9 + 0.15 * np.sin(times.hour.to_numpy() * np.pi / 12) + rng.normal(0, 0.04, len(times))
    )
    loads, generation, true, truth = (
        net.load[["p_mw", "q_mvar"]].copy(),
        net.gen.p_mw.copy(),
        [],
        [],
    )
    for share in level:
        net.load[["p_mw", "q_mvar"]] = loads * share * rng.normal(1, 0.04, (len(loads), 1))
        net.gen["p_mw"] = generation * share
        pp.runpp(net, numba=False, recycle={"bus_pq": True, "gen": True, "trafo": False})
        true.append(read_off(net, meters))
        truth.append(voltages(net.res_bus))
    meters["std_dev"] = np.where(
        meters.measurement_type == "v", 0.002, np.maximum(0.2, 0.01 * np.abs(true[0]))
    )
    sigma = meters.std_dev.to_numpy()
    clean = pd.DataFrame(
        true + sigma * rng.standard_normal(np.shape(true)), times, meters.meter.tolist()
    )
    shape = (TODAY, len(meters))
    false, silent = rng.random(shape) < 0.4, rng.random(shape) < 0.05
    errors = false * sigma * rng.uniform(10, 100, shape) * rng.choice([-1, 1], shape)
    export = SimpleNamespace(
        folder=folder,
        meters=meters,
        clean=clean,
        history=clean[:HISTORY],
        readings=(clean[HISTORY:] + errors).mask(silent),
        auxiliary=pd.DataFrame(
            {
                "price": 30 * level**2 + rng.normal(0, 1, len(times)),
                "forecast": level + rng.normal(0, 0.02, len(times)),
            },
            times,
        ),
        truth=np.array(truth)[HISTORY:],
        false=false & ~silent,
    )
    meters.to_csv(folder / "meters.csv", index=False)
    for name in ("history", "readings", "auxiliary"):
        getattr(export, name).to_csv(folder / f"{name}.csv")
    return export
