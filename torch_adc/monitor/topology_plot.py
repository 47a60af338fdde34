"""Draws the topology as an image."""

import numpy as np

from ..drivers.statistics import Stats
from ..kernels.runtime import Array
from ..topology import Topology

_LABELLED_UP_TO = 40


def draw(topology: Topology, stats: Stats) -> Array:
    """Return an RGB image of the nodes on a circle, with lost nodes and links in red."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure

    n, sources, targets, _ = topology.edges
    angles = 2 * np.pi * np.arange(n) / n
    points = np.stack([np.sin(angles), np.cos(angles)], 1)
    links = np.stack([sources, targets], 1)[sources < targets]
    lost = np.array(stats.lost_links, int).reshape(-1, 2)
    colours = ["tab:red" if node in stats.dropped_nodes else "tab:blue" for node in range(n)]

    figure = Figure(figsize=(4, 4), dpi=100)
    axes = figure.add_axes((0, 0, 1, 0.9), xlim=(-1.2, 1.2), ylim=(-1.2, 1.2), aspect="equal")
    axes.add_collection(LineCollection(list(points[links]), colors="0.65", zorder=1))
    axes.add_collection(LineCollection(list(points[lost]), colors="tab:red", zorder=1))
    axes.scatter(points[:, 0], points[:, 1], s=min(500, 12000 / n), c=colours, zorder=2)
    for node in range(n if n <= _LABELLED_UP_TO else 0):
        axes.text(points[node, 0], points[node, 1], str(node), color="w", ha="center", va="center")
    axes.set_title(f"{n} nodes, {len(links)} links, spectral gap {topology.spectral_gap:.3g}")
    axes.axis("off")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]
