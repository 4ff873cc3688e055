"""The grid's one-line diagram at one interval."""

import networkx
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from scipy.sparse import triu

from resest.tasks.report import figures
from resest.tasks.report.charts import bus_errors
from resest.tasks.report.contents import Contents
from resest.tasks.workspace import load_model
from resest_core.array_types import Floats
from resest_core.grid.grid import Grid

_MOST_LABELS = 60  # that stay legible; a round choice


def one_line_diagram(contents: Contents) -> bytes:
    """Buses are coloured by the estimate's error or, with no truth, by their voltage."""
    model, at = load_model(contents.lake.root / contents.lake.marker["model"]), contents.worst
    grid, meters = model.grid, model.meters
    estimates, truth = contents.rows("estimates", at), contents.truth(at)
    shown = estimates[estimates.time == at.time].set_index("bus").reindex(grid.buses)
    values, label = shown.vm_pu.to_numpy(), "estimated voltage, pu"
    if len(truth):
        values, label = 100 * bus_errors(estimates, truth, at.time), "total vector error, %"
    detections = contents.rows("detections", at)
    flagged = np.isin(
        meters.name, detections.meter[(detections.time == at.time) & detections.flagged]
    )
    places = {meters.place(index) for index in np.flatnonzero(flagged).tolist()}
    links = np.column_stack(triu(grid.admittance, 1).nonzero())
    position = _positions(grid, links)
    ends = np.isin(grid.end_name, list(places))
    marks = 0.78 * position[grid.end_node[ends]] + 0.22 * position[grid.end_other[ends]]
    ringed = np.array([f"bus {bus}" in places for bus in grid.buses])
    small = len(grid.buses) <= _MOST_LABELS
    with figures.drawing(10, 5.6) as figure:
        axes, size, points = figure.subplots(), 330 if small else 45, position[grid.bus_node]
        axes.add_collection(
            LineCollection(list(position[links]), colors="0.55", linewidths=1.2, zorder=1)
        )
        axes.scatter(*marks.T, marker="x", color=figures.RED, s=size / 7, zorder=2)
        axes.scatter(
            *points[ringed].T, s=2 * size, facecolors="none", edgecolors=figures.RED, linewidths=1.8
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
    """The network's own coordinates if every node has some, and else a layout."""
    position = np.full((grid.n_nodes, 2), np.nan)
    position[grid.bus_node] = grid.bus_position
    if np.isnan(position).any():
        graph = networkx.empty_graph(grid.n_nodes)
        graph.add_edges_from(links.tolist())
        layout = networkx.spring_layout(graph, seed=0, iterations=200)
        position = np.array([layout[node] for node in range(grid.n_nodes)])
    return position
