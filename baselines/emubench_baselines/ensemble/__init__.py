"""Baselines that give ensembles of monthly maps."""

from emubench_baselines.baseline import Baseline

BASELINES: tuple[Baseline, ...] = ()
