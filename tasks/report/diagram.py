"""The grid's one-line diagram at one interval."""

import networkx
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from scipy.sparse import triu
from scipy.sparse.csgraph import shortest_path

from resest.tasks.report import figures
from resest.tasks.report.charts import bus_errors
from resest.tasks.report.contents import Contents
from resest.tasks.workspace import load_model
from resest_core.array_types import Floats
from resest_core.grid.grid import Grid
from resest_core.linalg.statistics import evenly

_MOST_LABELS = 60  # that stay legible; a round choice
_ROOMY = 300  # nodes, up to which marks keep their size and springs are quick; a round choice
_PIVOTS = 50  # a round choice


def one_line_diagram(contents: Contents) -> bytes:
    """Buses are coloured by the estimate's error or, with no truth, by their voltage."""
    model, at = load_model(contents.lake.root / contents.lake.marker["model"]), contents.worst
    grid, meters = model.grid, model.meters
    estimates, truth = contents.rows("estimates", at), contents.truth(at)
    shown = estimates[estimates.time == at.time].set_index("bus").reindex(grid.buses)
    values, label = shown.vm_pu.to_numpy(), "estimated voltage, pu"
    if len(truth):
        values, label = 100 * bus_errors(estimates, truth, at.time), "total vector error, %"
    detections = contents.rows("detections", at, columns=["time", "meter", "flagged"])
    flagged = set(detections.meter[(detections.time == at.time) & detections.flagged])
    places = {meters.place(index) for index, name in enumerate(meters.name) if name in flagged}
    links = np.column_stack(triu(grid.admittance, 1).nonzero())
    position = _positions(grid, links)
    ends = np.isin(grid.end_name, list(places))
    marks = 0.78 * position[grid.end_node[ends]] + 0.22 * position[grid.end_other[ends]]
    ringed = np.array([f"bus {bus}" in places for bus in grid.buses])
    small = len(grid.buses) <= _MOST_LABELS
    with figures.drawing(10, 5.6) as figure:
        axes, points = figure.subplots(), position[grid.bus_node]
        scale = min(1.0, np.sqrt(_ROOMY / len(grid.buses)))
        size = 330 if small else 45 * scale**2
        axes.add_collection(
            LineCollection(list(position[links]), colors="0.55", linewidths=1.2 * scale, zorder=1)
        )
        axes.scatter(
            *marks.T, marker="x", color=figures.RED, s=size / 7 / scale, lw=1.5 * scale, zorder=2
        )
        axes.scatter(
            *points[ringed].T,
            s=2 * size,
            facecolors="none",
            edgecolors=figures.RED,
            linewidths=1.8 * scale,
        )
        dots = axes.scatter(
            *points.T, c=values, s=size, cmap="cividis", vmin=0 if len(truth) else None, zorder=3
        )
        for bus, (x, y), value in zip(grid.buses if small else [], points, values, strict=False):
            shade = "black" if dots.norm(value) > 0.55 else "white"
            axes.text(x, y, str(bus), ha="center", va="center", color=shade, zorder=4)
        axes.margins(0.07)
        axes.set_axis_off()
        figure.colorbar(dots, label=label, shrink=0.8)
        keys = [
            Line2D([], [], ls="", marker="x", color=figures.RED, label="a flow meter is flagged"),
            Line2D(
                [],
                [],
                ls="",
                marker="o",
                ms=10,
                mfc="none",
                color=figures.RED,
                label="a bus meter is flagged",
            ),
        ]
        figure.legend(handles=keys, loc="outside upper center", ncols=2)
        return figures.png(figure)


def _positions(grid: Grid, links: np.ndarray) -> Floats:
    """The network's own coordinates if every bus has some, and else a layout."""
    if np.isnan(grid.bus_position).any():
        return _layout(grid, links)
    position = np.full((grid.n_nodes, 2), np.nanmean(grid.bus_position, axis=0))
    position[grid.bus_node] = grid.bus_position
    # A node with no bus, such as a star point, lies amid the buses that it is joined to.
    inner = np.setdiff1d(np.arange(grid.n_nodes), grid.bus_node)
    beside = (grid.admittance[inner] != 0).multiply(~np.isin(np.arange(grid.n_nodes), inner))
    counts = beside.sum(axis=1)
    position[inner[counts > 0]] = (beside @ position)[counts > 0] / counts[counts > 0, None]
    return position


def _layout(grid: Grid, links: np.ndarray) -> Floats:
    """Springs take a time that grows with the square of the nodes. So a large grid gets pivot
    MDS: the two main components of each node's distances from a few others."""
    if grid.n_nodes <= _ROOMY:
        graph = networkx.empty_graph(grid.n_nodes)
        graph.add_edges_from(links.tolist())
        layout = networkx.spring_layout(graph, seed=0, iterations=200)
        return np.array([layout[node] for node in range(grid.n_nodes)])
    pivots = evenly(grid.n_nodes, _PIVOTS)
    hops = shortest_path(grid.admittance != 0, "D", unweighted=True, indices=pivots).T
    squares = np.minimum(hops, hops[np.isfinite(hops)].max()) ** 2  # islands lie far apart
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    return np.linalg.svd(squares, full_matrices=False)[0][:, :2]
