"""Baselines for ClimART: the five networks of Cachay et al. (2021), and the physics itself.

`networks.py` and `rrtmg_model.py` are copied into the packages; the rest trains them.
"""

from emubench_baselines.baseline import Baseline

_NETWORKS = {
    "mlp": "Three dense layers on the flattened column.",
    "cnn": "Three convolutions along the column, and a global average.",
    "gcn": "Graph convolutions on a chain of levels and layers, with one global node.",
    "l-gcn": "The GCN with an adjacency that it learns.",
    "graphnet": "A graph network with levels as nodes and layers as edges.",
}

BASELINES: tuple[Baseline, ...] = (
    *(
        Baseline(name, "climart", "torch", summary, f"{__name__}.training:train")
        for name, summary in _NETWORKS.items()
    ),
    Baseline(
        "rrtmg",
        "climart",
        "python",
        "The RRTMG radiation code on one thread: the reference for speed. It made the stand-in's "
        "targets, so it has no error there.",
        f"{__name__}.physics:export_rrtmg",
        presets=False,
        extra="rrtmg",
    ),
)
