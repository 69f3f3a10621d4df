from . import mie as mie
from . import rrtmg as rrtmg
from . import rrtmg_features as rrtmg_features
from .mie_modes import bulk_efficiencies as bulk_efficiencies
from .mie_modes import mode_weights as mode_weights
from .sources import solver_sources as solver_sources
