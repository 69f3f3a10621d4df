import numpy as np
import pytest
import xarray as xr

from emubench.data.grids import cell_widths, read_grid, uneven_areas
from emubench.errors import DataError

LON = np.arange(4) * 90.0


def areas_of(lat, lon=LON, **variables):
    grid = xr.Dataset(variables, {"lat": lat, "lon": lon})
    return uneven_areas(grid, grid.lat, grid.lon)


@pytest.mark.parametrize(
    ("lat", "lon"),
    [
        (np.linspace(-90, 90, 96).round(2), LON),
        ([-80, -70, -60, 60, 70, 80], LON),  # two polar caps
        ([40, 50, 60], [-20, -10, 0, 10]),  # a region across the prime meridian
        ([40, 50], [10, 20]),
    ],
)
def test_an_even_grid_keeps_the_cosine(lat, lon):
    assert areas_of(lat, lon) is None


def test_bounds_give_the_areas_in_any_order():
    bounds = [[90, 30], [30, 0], [0, -90]]
    found = areas_of([60, 15, -45], lat_bnds=(("lat", "nv"), bounds))
    np.testing.assert_allclose(found / found.sum(), np.outer([0.5, 0.25, 0.25], [0.25] * 4))


def test_a_gaussian_grid_gets_nearly_its_quadrature_weights():
    sines, weights = np.polynomial.legendre.leggauss(32)
    found = areas_of(np.degrees(np.arcsin(sines))).sum(axis=1)
    np.testing.assert_allclose(found / found.sum(), weights / 2, atol=1e-4)


def test_uneven_longitudes():
    found = areas_of([-45, 45], [0, 60, -180, -60])
    np.testing.assert_allclose(found[0] / found[0].sum(), np.array([60, 90, 120, 90]) / 360)


def test_radians_are_converted_where_they_are_stated():
    grid = xr.Dataset(coords={"lat": ("lat", [np.pi / 3, 0, -np.pi / 3], {"units": "rad"})})
    np.testing.assert_allclose(cell_widths(grid, "lat", label="f"), [0.5, 1, 0.5])


def grid(y, x=LON, **attrs):
    return xr.DataArray(np.zeros((len(y), len(x))), {"y": ("y", y, attrs), "x": x}, ("y", "x"))


CURVED = np.add.outer([10, 20, 30], np.arange(4.0))


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (grid([10, 20, 30], units="km"), r"no latitude.*\(y in km, x\)"),
        (grid([10, 20, 30], units="degrees", standard_name="grid_latitude"), "rotated"),
        (grid([10, 20, 30]).assign_coords(lat=(("y", "x"), CURVED)), "curved"),
        (grid([-1.0, 0, 1.0], np.radians(LON)), "radians"),
        (grid([-0.9, 0, 0.9]), "sines"),
        (grid([1, 2, 3]), "row numbers"),
        (grid([10, 20, 30], [0, 1e3, 2e3]), "longitudes up to 2000"),
    ],
)
def test_what_is_not_degrees_is_refused(array, message):
    with pytest.raises(DataError, match=message):
        read_grid(array, label="f")
