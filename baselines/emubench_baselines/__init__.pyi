from .baseline import Baseline as Baseline
from .registry import list_baselines as list_baselines
from .registry import train_baseline as train_baseline
from .search.engine import search_baselines as search_baselines
