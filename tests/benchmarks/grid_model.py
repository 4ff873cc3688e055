"""The twin's grid and meters in power-grid-model's terms."""

import numpy as np
import power_grid_model as pgm

from resest_core.measurement.corrections import PiModel

_VOLTS = 1e5


def batch_estimator(model, readings, method="newton_raphson"):
    """A function that estimates all of `readings` in one batch, and returns the bus voltages."""
    grid, watts = model.grid, model.grid.base_mva * 1e6
    ohms, ids = _VOLTS**2 / watts, iter(range(10**6))

    def table(kind, count, **columns):
        rows = pgm.initialize_array("input", kind, count)
        for name, values in ({"id": [next(ids) for _ in range(count)]} | columns).items():
            rows[name] = values
        return rows

    nodes = table("node", grid.n_nodes, u_rated=_VOLTS)
    pi = PiModel(grid)
    ratio, series, charging = np.conj(-pi.series / pi.mutual[:, 0]), pi.series, pi.shunt / ohms
    slack = int(np.flatnonzero(grid.reference)[0])
    branches = table(
        "generic_branch",
        len(series),
        from_node=grid.end_node[::2],
        to_node=grid.end_other[::2],
        from_status=1,
        to_status=1,
        r1=(ohms / series).real,
        x1=(ohms / series).imag,
        g1=charging.real,
        b1=charging.imag,
        k=np.abs(ratio),
        theta=np.angle(ratio),
    )
    shunt = grid.shunt / ohms
    shunts = table("shunt", grid.n_nodes, node=nodes["id"], status=1, g1=shunt.real, b1=shunt.imag)
    source = table("source", 1, node=slack, status=1, u_ref=1)
    loads = table(
        "sym_load", grid.n_nodes - 1, node=np.delete(nodes["id"], slack), status=1, type=0
    )

    p, q = model.quantity == "p", model.quantity == "q"
    terminal, node, end = pgm.MeasuredTerminalType, model.node[p], model.end[p]
    at_node = np.insert(loads["id"], slack, source["id"][0])
    objects = np.where(node >= 0, at_node[node], branches["id"][end // 2])
    kinds = np.select(
        [node == slack, node >= 0, end % 2 == 0],
        [terminal.source, terminal.load, terminal.branch_from],
        terminal.branch_to,
    )
    power = table(
        "sym_power_sensor",
        p.sum(),
        measured_object=objects,
        measured_terminal_type=kinds,
        p_sigma=model.sigma[p] * watts,
        q_sigma=model.sigma[q] * watts,
    )
    voltage = table(
        "sym_voltage_sensor", 1, measured_object=slack, u_sigma=model.sigma[-1] * _VOLTS
    )
    parts = {
        "node": nodes,
        "generic_branch": branches,
        "shunt": shunts,
        "source": source,
        "sym_load": loads,
    }
    solver = pgm.PowerGridModel(parts | {"sym_power_sensor": power, "sym_voltage_sensor": voltage})

    sign = np.where(node == slack, -watts, watts)  # a source counts what it gives
    powers = pgm.initialize_array("update", "sym_power_sensor", (len(readings), p.sum()))
    powers["id"], powers["p_measured"], powers["q_measured"] = (
        power["id"],
        readings[:, p] * sign,
        readings[:, q] * sign,
    )
    volts = pgm.initialize_array("update", "sym_voltage_sensor", (len(readings), 1))
    volts["id"], volts["u_measured"] = voltage["id"], readings[:, -1:] * _VOLTS

    def run():
        update = {"sym_power_sensor": powers, "sym_voltage_sensor": volts}
        found = solver.calculate_state_estimation(
            update_data=update,
            calculation_method=method,
            max_iterations=100,
            output_component_types=["node"],
        )["node"]
        angles = (
            found["u_angle"] - found["u_angle"][:, [slack]] + np.angle(grid.base_voltage[slack])
        )
        return (found["u_pu"] * np.exp(1j * angles))[:, grid.bus_node]

    return run
