"""RRTMG's spectral bands, with the refractive indices that E3SM's MAM4 tables span in each."""

from typing import NamedTuple


class Band(NamedTuple):
    """A band's edges as wavenumbers (cm-1), and its range of n + ik."""

    wavenumber_low: float
    wavenumber_high: float
    n_min: float
    n_max: float
    k_max: float

    @property
    def wavelength(self) -> float:
        """The mean of the edge wavelengths, in metres."""
        return (0.01 / self.wavenumber_low + 0.01 / self.wavenumber_high) / 2


BANDS = {
    "sw": (
        Band(2600, 3250, 1.366909, 1.95, 0.79),
        Band(3250, 4000, 1.314577, 1.95, 0.79),
        Band(4000, 4650, 1.276726, 1.95, 0.79),
        Band(4650, 5150, 1.301847, 1.95, 0.79),
        Band(5150, 6150, 1.312051, 1.95, 0.79),
        Band(6150, 7700, 1.321301, 1.95, 0.79),
        Band(7700, 8050, 1.322836, 1.95, 0.79),
        Band(8050, 12850, 1.326836, 1.95, 0.79),
        Band(12850, 16000, 1.330968, 1.95, 0.79),
        Band(16000, 22650, 1.33367, 1.95, 0.79),
        Band(22650, 29000, 1.339547, 1.95, 0.79),
        Band(29000, 38000, 1.348521, 1.95, 0.79),
        Band(38000, 50000, 1.362, 1.95, 0.79),
        Band(820, 2600, 1.123596, 1.95, 0.79),
    ),
    "lw": (
        Band(10, 350, 1.532, 2.34, 1.0),
        Band(350, 500, 1.523857, 2.904286, 0.857143),
        Band(500, 630, 1.420063, 1.987937, 0.79),
        Band(630, 700, 1.274308, 1.95, 0.79),
        Band(700, 820, 1.161387, 1.95, 0.79),
        Band(820, 980, 1.142222, 1.95, 0.79),
        Band(980, 1080, 1.232189, 2.916833, 0.79),
        Band(1080, 1180, 1.266436, 2.489023, 0.79),
        Band(1180, 1390, 1.146559, 1.95, 0.79),
        Band(1390, 1480, 1.261314, 1.95, 0.79),
        Band(1480, 1800, 1.341516, 1.95, 0.79),
        Band(1800, 2080, 1.315192, 1.95, 0.79),
        Band(2080, 2250, 1.330235, 1.95, 0.79),
        Band(2250, 2390, 1.339058, 1.95, 0.79),
        Band(2390, 2600, 1.350425, 1.95, 0.79),
        Band(2600, 3250, 1.366909, 1.95, 0.79),
    ),
}
