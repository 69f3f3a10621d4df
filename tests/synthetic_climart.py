"""Small files in ClimART's layout, made without RRTMG, and a way to tile them to any size."""

import json
from pathlib import Path

import h5py
import numpy as np

from emubench.tasks.readers.climart import layout, weather

YEARS = {1990: 300, 1999: 130, 2005: 70, **{2007 + i: 24 + 9 * i for i in range(8)}, 1991: 31}


def write(root, years=YEARS, *, label=True):
    """Write `years` (year: columns). The fluxes are a toy function of the inputs."""
    for year, size in years.items():
        rng = np.random.default_rng(year)
        inputs = weather.columns(year, rng.integers(layout.SNAPSHOT, size=size), rng)
        sun, sigma = inputs["globals"][:, :1], inputs["levels"][..., 0]
        glow = 5.67e-8 * inputs["levels"][..., 1] ** 4
        contents = {"inputs": inputs}
        for sky, dimming in (("pristine", 0.2), ("clear_sky", 0.25)):
            contents[f"outputs_{sky}"] = {
                "rsdc": 1349 * sun * (1 - dimming * sigma),
                "rsuc": 1349 * sun * inputs["globals"][:, 9:10] * (0.9 - dimming * sigma),
                "rldc": glow * sigma * (0.6 + dimming),
                "rluc": glow[:, -1:] * (1 - dimming + dimming * sigma),
                **dict.fromkeys(("hrsc", "hrlc"), np.full((size, 49), 9.96921e36)),
            }
        for folder, arrays in contents.items():
            with _create(root, folder, year, size, label) as file:
                for name, values in arrays.items():
                    file[name][:] = values
    return Path(root)


def tile(source, root, columns, years=layout.TEST_YEARS, sky="pristine"):
    """Repeat the columns of `source` until `years` hold `columns` in all: 11 kB each."""
    for year, rows in zip(years, np.array_split(np.arange(columns), len(years)), strict=True):
        size = len(rows)
        for folder in ("inputs", f"outputs_{sky}"):
            original = h5py.File(layout.year_file(Path(source), folder, year))
            with original, _create(root, folder, year, size, label=True) as file:
                for name in original:
                    block = original[name][:size]
                    block = np.concatenate([block] * max(1024 // len(block), 1))
                    for start in range(0, size, len(block)):
                        file[name][start : start + len(block)] = block[: size - start]
    return Path(root)


def hollow(root, years, folders=("inputs", "outputs_pristine")):
    """Unlabelled files of any size whose values are never written, so they take no room."""
    for year, size in years.items():
        for folder in folders:
            _create(root, folder, year, size, label=False).close()
    return Path(root)


def untrained_package(folder, name="mlp", task="climart-pristine-sw", preset="paper"):
    """Write a network with random weights as a submission, and return it in evaluation mode.

    Call it as `network(**tensors)` on the task's inputs; it returns a dict of the targets.
    """
    import torch

    import emubench
    from emubench_baselines.climart import networks, presets, training
    from emubench_baselines.torch_training import save_weights

    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    design = training.architecture(name, emubench.load_task(task), presets.PRESETS[name][preset])
    torch.manual_seed(0)
    network = networks.Emulator(**design).eval()
    save_weights(network, folder / "weights.safetensors")
    (folder / networks.FILE).write_text(json.dumps(design))
    (folder / "networks.py").write_bytes(Path(networks.__file__).read_bytes())
    (folder / "submission.toml").write_text(
        f'name = "untrained-{name}"\ntask = "{task}"\n[model]\nframework = "torch"\n'
        'entry = "networks:build"\nweights = "weights.safetensors"\n'
    )
    return network


def _create(root, folder, year, size, label):
    path = layout.year_file(Path(root), folder, year)
    path.parent.mkdir(parents=True, exist_ok=True)
    file = h5py.File(path, "w")
    if label:
        layout.create_arrays(file, layout.FOLDERS[folder], size)
    else:
        for name, shape in layout.FOLDERS[folder].items():
            file.create_dataset(name, (size, *shape), "f4")
    return file
