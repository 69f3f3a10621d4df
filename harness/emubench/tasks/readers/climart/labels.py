"""ClimART's arrays are read by position. Where a copy has labels, they must agree with that."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from emubench.arrays import Array
from emubench.data.units import conversion
from emubench.errors import DataError
from emubench.tasks.readers.climart import layout

_PRESSURE_UNITS = ("pa", "hpa", "kpa", "mb", "mbar", "millibar")
_FLUX_UNIT = "W m-2"


def check_features(root: Path) -> None:
    """Refuse a META_INFO.json that puts a feature elsewhere. The file need not be there."""
    path = root / "META_INFO.json"
    try:
        listed = json.loads(path.read_bytes())["feature_by_var"]
        stated = {
            (array, name): place["start"]
            for array in layout.FEATURES
            for name, place in listed.get(array, {}).items()
        }
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return
    for array, places in layout.FEATURES.items():
        for name, place in places.items():
            start = place if isinstance(place, int) else place.start
            if (found := stated.get((array, name), start)) != start:
                raise DataError(
                    f"{path} puts '{name}' at index {found} of '{array}', but models expect it at "
                    f"{start}, as published. Restore the published order of the features."
                )


def check_year(inputs: Path, outputs: Path, fluxes: Sequence[str]) -> None:
    """Refuse fluxes that are labelled with other columns, levels or units than they are read as."""
    with layout.open_file(inputs) as given, layout.open_file(outputs) as wanted:
        for name in fluxes:
            flux, label = wanted[name], f"{outputs}: '{name}'"
            for axis, what in enumerate(("columns", "levels")):
                own, other = _coordinate(flux, axis), _coordinate(given["levels"], axis)
                if own is None:
                    continue
                if other is not None and _reordered(own[:], other[:]):
                    raise DataError(
                        f"{label} has its {what} in another order than {inputs}, by the "
                        f"coordinate '{own.name.lstrip('/')}'. Sort both files alike."
                    )
                if what == "levels" and _is_surface_first(own):
                    raise DataError(
                        f"{label} starts at the surface, by its coordinate "
                        f"'{own.name.lstrip('/')}'. Put the top of the atmosphere first."
                    )
            unit = _text(flux.attrs.get("units")) or _FLUX_UNIT
            if conversion(unit, _FLUX_UNIT, label=label) != (1.0, 0.0):
                raise DataError(f"{label} has the unit '{unit}'. Convert it to {_FLUX_UNIT}.")


def _coordinate(array: h5py.Dataset, axis: int) -> h5py.Dataset | None:
    """The dimension scale of an axis. NetCDF also attaches empty ones, for bare dimensions."""
    scales = array.dims[axis].values()
    return next((scale for scale in scales if scale.id.get_storage_size()), None)


def _reordered(labels: Array, others: Array) -> bool:
    same_set = np.array_equal(np.sort(labels), np.sort(others))
    return same_set and not np.array_equal(labels, others)


def _is_surface_first(levels: h5py.Dataset) -> bool:
    """Heights fall from the top down. Pressures and the levels' own numbers rise."""
    values, unit = levels[:], _text(levels.attrs.get("units")).lower()
    if values.dtype.kind not in "iuf":
        return False
    rises = bool(values[-1] > values[0])
    positive = _text(levels.attrs.get("positive")).lower()
    if positive == "up" or (not positive and unit in ("m", "km")):
        return rises
    numbered = values.min() in (0, 1) and np.ptp(values) == len(values) - 1
    return not rises and (positive == "down" or unit in _PRESSURE_UNITS or bool(numbered))


def _text(attribute: Any) -> str:
    if isinstance(attribute, bytes):
        return attribute.decode(errors="replace").strip()
    return attribute.strip() if isinstance(attribute, str) else ""
