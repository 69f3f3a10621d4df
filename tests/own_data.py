"""Small data as an organiser might have it, and `dataset` cards over it."""

import numpy as np
import pandas as pd
import tomli_w
import xarray as xr

import emubench

YEARS = {
    "train": {"time": {"from": "2000", "to": "2003"}},
    "test": {"time": {"from": "2004", "to": "2005"}},
}


def land_maps(lat=(-70.0, -20.0, 0.0, 10.0, 60.0)):
    """Six years of monthly maps on uneven latitudes, NaN at sea, and a global-mean driver."""
    random, lon = np.random.default_rng(0), [0.0, 90.0, 180.0, 270.0]
    time = xr.date_range("2000-01-01", periods=72, freq="MS", calendar="noleap")
    driver = random.normal(size=72)
    pattern = 1 + random.random((len(lat), 4))
    pattern[1, :2] = np.nan
    tas = 280 + driver[:, None, None] * pattern + random.normal(0, 0.1, (72, len(lat), 4))
    return xr.Dataset(
        {
            "gmt": ("time", driver, {"units": "K"}),
            "tas": (("time", "lat", "lon"), tas.astype("f4"), {"units": "K"}),
        },
        {"time": time, "lat": list(lat), "lon": lon},
    )


def columns():
    """Six years of seven columns with five levels, stored with the columns last."""
    random = np.random.default_rng(1)
    state, sun = random.normal(250, 10, (6, 5, 7)), random.uniform(0, 400, (6, 7))
    heating = 1e-6 * (state - 250) + 1e-8 * sun[:, None]
    return xr.Dataset(
        {
            "state": (("time", "lev", "ncol"), state.astype("f4"), {"units": "K"}),
            "sun": (("time", "ncol"), sun.astype("f4"), {"units": "W m-2"}),
            "heating": (("time", "lev", "ncol"), heating.astype("f4"), {"units": "K/s"}),
        },
        {
            "time": np.arange(2000, 2006),
            "lev": ("lev", [100.0, 300, 500, 700, 900], {"units": "hPa"}),
            "area": ("ncol", random.uniform(1, 3, 7)),
            "lat": ("ncol", random.uniform(-80, 80, 7), {"units": "degrees_north"}),
            "lon": ("ncol", random.uniform(0, 360, 7), {"units": "degrees_east"}),
        },
    )


def table():
    """Forty days at two stations, a day at a time."""
    random = np.random.default_rng(2)
    rain = random.uniform(0, 2500, 80).round(2)
    return pd.DataFrame(
        {
            "date": pd.date_range("2024-01-01", periods=40).repeat(2),
            "station": ["Zürich", "Bern"] * 40,
            "rain": rain,
            "flow": (0.5 * rain - 300 + random.normal(0, 20, 80)).round(2),
        }
    )


def write_card(folder, targets, where=None, top=None, splits=None, **options):
    """`where` gives each split's conditions, and `splits` its whole table."""
    splits = splits or {name: {"where": rule} for name, rule in (where or YEARS).items()}
    card = {"id": "own", "reader": "dataset", "targets": targets, **(top or {})}
    options = {key: value for key, value in options.items() if value is not None}
    path = folder / "task.toml"
    path.write_text(tomli_w.dumps(card | {"options": options, "splits": splits}), "utf-8")
    return path


def own_task(folder, files, targets, /, **card):
    """Write datasets under `folder/data` by their names, and load a card over them."""
    (data := folder / "data").mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        if isinstance(content, bytes):
            (data / name).write_bytes(content)
        elif name.endswith(".zarr"):
            content.to_zarr(data / name, consolidated=False)
        elif name.endswith(".parquet"):
            content.to_parquet(data / name)
        elif name.endswith(".nc"):
            content.to_netcdf(data / name)
        else:
            content.to_csv(data / name, index=False)
    return emubench.load_task(write_card(folder, targets, **card), data=data)


def map_task(folder, data=None, /, **card):
    options = {"inputs": ["gmt"], "samples": ["time"], "area": "latitude"} | card
    return own_task(folder, data or {"all.nc": land_maps()}, ["tas"], **options)


def column_task(folder, data=None, /, **card):
    options = {"inputs": ["state", "sun"], "samples": ["time", "ncol"], "area": "area"} | card
    return own_task(folder, data or {"all.nc": columns()}, ["heating"], **options)


def table_task(folder, data=None, /, **card):
    where = {"train": {"date": {"to": "2024-01-25"}}, "test": {"date": {"from": "2024-01-26"}}}
    options = {"inputs": ["rain"], "where": where} | card
    return own_task(folder, data or {"all.csv": table()}, ["flow"], **options)


def scored(task, predict, split="test", batch_size=None):
    """The metric and its sums, for a function from a batch to predictions."""
    metric = task.metric(task.split(split))
    sums = metric.empty()
    for batch in task.batches(split, batch_size=batch_size):
        metric.add(sums, batch, {k: np.float32(v) for k, v in predict(batch).items()})
    return metric, sums


def scores(task, predict, **options):
    metric, sums = scored(task, predict, **options)
    return metric.scores(sums)


def whole(task, split="test"):
    """Every input and target of a split, as a model and the metric get them."""
    batches = [{**batch.inputs, **batch.targets} for batch in task.batches(split, batch_size=5)]
    return {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
