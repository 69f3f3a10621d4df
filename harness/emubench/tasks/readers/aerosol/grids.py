"""The points at which optics are computed: four tables, the test grid and its subset."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from emubench.arrays import Array
from emubench.tasks.readers.aerosol.bands import BANDS

RECIPE_VERSION = 1
"""Raise this with any change to the points or their values. It starts new boards."""

MODES = 4
WIDTHS = 2
"""Modes 3 and 4 repeat the widths of modes 1 and 2, so only those two are computed."""

MODE_RADIUS_RANGE = (1e-8, 25e-6)
_INDICES_PER_STEP = 256


class Resolution(NamedTuple):
    """The lengths of the axes, and the number of particle radii behind each value."""

    n: int
    k: int
    mode_radius: int
    radii: int


TABLES = {
    "1e6": Resolution(9, 17, 33, 257),
    "1e7": Resolution(33, 33, 65, 513),
    "1e8": Resolution(65, 65, 129, 1025),
    "1e9": Resolution(129, 129, 257, 2049),
}
_BISECTING = Resolution(257, 257, 513, 2049)


class Axes(NamedTuple):
    """`n` and `k` have a row per band."""

    wavelength: Array
    n: Array
    k: Array
    mode_radius: Array


@dataclass(frozen=True)
class Grid:
    """A table or the whole test grid, as a matrix of points.

    A row is a refractive index in a band, which costs one Mie solution per particle radius.
    A column is a width and a mode radius, which costs only a weighted sum.
    """

    region: str
    name: str

    @property
    def resolution(self) -> Resolution:
        """For the test grid, that of the axes whose odd-indexed points it takes."""
        return TABLES.get(self.name, _BISECTING)

    @property
    def bands(self) -> int:
        """The number of spectral bands."""
        return len(BANDS[self.region])

    @property
    def quantities(self) -> tuple[str, ...]:
        """What is stored for each point."""
        return ("q_abs", "q_ext", "g") if self.region == "sw" else ("q_abs",)

    @property
    def recipe(self) -> str:
        """A text that changes whenever the values would."""
        return f"aerosol optics {RECIPE_VERSION} {self.region} {self.name} {tuple(self.resolution)}"

    @cached_property
    def axes(self) -> Axes:
        """Float32, so that a target belongs to exactly the inputs that a model gets."""
        bands, size = BANDS[self.region], self.resolution
        kept = slice(None) if self.name in TABLES else slice(1, None, 2)
        k = np.geomspace(1e-6, 1, size.k)
        k[0] = 0
        return Axes(
            np.array([band.wavelength for band in bands], np.float32),
            np.array([np.linspace(b.n_min, b.n_max, size.n)[kept] for b in bands], np.float32),
            np.array([band.k_max * k[kept] for band in bands], np.float32),
            np.geomspace(*MODE_RADIUS_RANGE, size.mode_radius)[kept].astype(np.float32),
        )

    @cached_property
    def positions(self) -> tuple[Array, Array, Array]:
        """Each row's place among the bands, the values of n and the values of k."""
        band, n, k = np.indices((*self.axes.n.shape, self.axes.k.shape[1])).reshape(3, -1)
        return band, n, k

    @cached_property
    def row_inputs(self) -> dict[str, Array]:
        """The inputs that a row fixes."""
        (band, n, k), axes = self.positions, self.axes
        return {"wavelength": axes.wavelength[band], "n": axes.n[band, n], "k": axes.k[band, k]}

    @property
    def rows(self) -> int:
        """The number of refractive indices in all bands."""
        return len(self.positions[0])

    @property
    def columns(self) -> int:
        """The number of points stored for each row."""
        return WIDTHS * len(self.axes.mode_radius)

    def compute(self, band: int) -> Iterator[Array]:
        """A band's values, some rows at a time, shaped (row, column, quantity)."""
        from emubench.physics.mie_modes import SIGMAS, bulk_efficiencies, mode_weights

        radii = self.resolution.radii
        weights = np.vstack(
            [mode_weights(self.axes.mode_radius, s, radii) for s in SIGMAS[:WIDTHS]]
        )
        in_band = np.flatnonzero(self.positions[0] == band)
        for first in range(0, len(in_band), _INDICES_PER_STEP):
            rows = in_band[first : first + _INDICES_PER_STEP]
            m = self.row_inputs["n"][rows] + 1j * self.row_inputs["k"][rows]
            bulk = bulk_efficiencies(self.axes.wavelength[band], m, weights)
            values = np.stack([getattr(bulk, name).T for name in self.quantities], -1, dtype="<f4")
            yield self._stored(rows, values)

    def _stored(self, rows: Array, values: Array) -> Array:
        return values


class Subset(Grid):
    """About 2^20 points of the test grid, on few refractive indices because those are the cost.

    Each band has 512 indices on a lattice that meets every n and every k four times. Each index
    has a run of mode radii per mode. Steps along the axes are odd, and the cells of the tables
    span powers of two, so every place in a cell is met equally often.
    """

    _INDICES = 512
    _BAND_SHIFT = 112  # Over all bands, each place in a cell of n and k then occurs equally often.

    @property
    def recipe(self) -> str:
        """That of the test grid, and the lattice."""
        return f"{super().recipe} lattice {self._INDICES} {self._BAND_SHIFT}"

    @cached_property
    def positions(self) -> tuple[Array, Array, Array]:
        """A rank-1 lattice near the golden ratio, shifted from band to band."""
        band, step = np.indices((self.bands, self._INDICES)).reshape(2, -1)
        return band, step // 4, (189 * step + self._BAND_SHIFT * band) % self._INDICES // 4

    @property
    def columns(self) -> int:
        """Every mode has its own mode radii here."""
        return 2**20 // (self.rows * MODES) * MODES

    def mode_and_radius(self, row: Array, column: Array) -> tuple[Array, Array]:
        """The mode (from 0) of each point, and its place among the 256 mode radii."""
        mode, step = np.divmod(column, self.columns // MODES)
        # Twin modes continue one another's run, so that they share no radius.
        step = step + mode // WIDTHS * (self.columns // MODES)
        shift = 71 * row + 29 * (row // self._INDICES) + 128 * (mode % WIDTHS)
        return mode, (99 * step + shift) % 256

    def _stored(self, rows: Array, values: Array) -> Array:
        mode, radius = self.mode_and_radius(rows[:, None], np.arange(self.columns))
        column = mode % WIDTHS * len(self.axes.mode_radius) + radius
        return np.take_along_axis(values, column[..., None], axis=1)
