"""What an L-GCN has learned: its adjacency, and how central each node is in it."""

from pathlib import Path

import numpy as np

from emubench.arrays import Array

_WEAKEST_EDGE = 0.05
_ITERATIONS = 500


def centrality(adjacency: Array) -> Array:
    """The leading eigenvector, of unit length: a node is central if it sends to central nodes.

    As in the authors' code, an edge counts as there or not, whatever its strength. The vector comes
    from power iteration, which adds each node's own score so that it cannot oscillate.
    """
    linked = (adjacency > _WEAKEST_EDGE).astype(float)
    scores = np.ones(len(linked))
    for _ in range(_ITERATIONS):
        scores += linked @ scores
        scores /= np.linalg.norm(scores)
    return scores


def save(adjacency: Array, folder: Path, title: str) -> None:
    """Write adjacency.npz and adjacency.png."""
    from matplotlib.figure import Figure

    scores = centrality(adjacency)
    np.savez(folder / "adjacency.npz", format_version=1, adjacency=adjacency, centrality=scores)

    figure = Figure(figsize=(9, 5.2), layout="constrained")
    figure.suptitle(title)
    matrix, bars = figure.subplots(1, 2, sharey=True, width_ratios=(2, 1))
    image = matrix.imshow(adjacency, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    figure.colorbar(image, ax=matrix, label="Edge strength")
    matrix.set(title="Learned adjacency", xlabel="Receiving node", ylabel="Sending node")
    matrix.set_ylim(len(scores), -1.5)  # The frame would hide the global node's row.
    matrix.set_xlim(-1.5, len(scores))
    nodes = np.arange(len(scores))
    for label, chosen, colour in (
        ("Global node", nodes[:1], "#D55E00"),
        ("Levels (1 is the top)", nodes[1::2], "#0072B2"),
        ("Layers", nodes[2::2], "#56B4E9"),
    ):
        bars.barh(chosen, scores[chosen], height=1, color=colour, label=label)
    bars.set(title="Eigenvector centrality", xlabel="Centrality")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(folder / "adjacency.png", dpi=110)
