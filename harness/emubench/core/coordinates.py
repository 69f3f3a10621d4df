"""Where and when the samples of a split lie."""

from dataclasses import dataclass

import numpy as np

from emubench.arrays import Array


@dataclass(frozen=True)
class Coordinates:
    """Where the samples of a split of maps lie. `experiment`, `year`, `month` are per sample."""

    lat: Array
    lon: Array
    experiment: Array
    year: Array
    month: Array | None = None
    area: Array | None = None
    """The cells' areas in any unit, broadcasting to (lat, lon). By default, cos(latitude)."""

    @property
    def cell_weights(self) -> Array:
        """The float64 weight of each (lat, lon) cell in a mean over space."""
        cosine = np.cos(np.radians(self.lat.astype(np.float64)))[:, None]
        weights = cosine if self.area is None else np.asarray(self.area, np.float64)
        return np.broadcast_to(weights, (self.lat.size, self.lon.size))
