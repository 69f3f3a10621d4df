"""The baselines that are computed and not fitted: lookup tables, Chebyshev and Mie itself."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import emubench
from emubench import physics
from emubench.arrays import Array
from emubench_baselines.aerosol.packaged import tabulated
from emubench_baselines.export import export
from emubench_baselines.job import Job


def train_lookup(job: Job) -> None:
    """Package the whole table that the baseline is named after."""
    table = emubench.optics_table(job.task, job.baseline.name.removeprefix("lookup-"))
    arrays = [table[name].values for name in job.task.card.targets]
    axes = {name: table[name].values for name in ("wavelength", "n", "k", "mode_radius")}
    with _export_tabulated(job, "Lookup", axes) as path, path.open("wb") as file:
        shape = (*arrays[0].shape, len(arrays))
        header = {"descr": "<f4", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        for band in zip(*arrays, strict=True):  # The largest table need not fit in memory.
            file.write(np.stack(band, axis=-1, dtype="<f4").data)


def train_chebyshev(job: Job) -> None:
    """Fit 5 terms at 30 nodes in ln r, for 7 values of n and 10 of k, summing over 200 radii."""
    ranges = emubench.optics_table(job.task, "1e6")
    axes = {
        "wavelength": ranges["wavelength"].values,
        "n": np.linspace(ranges["n"].values[:, 0], ranges["n"].values[:, -1], 7, axis=1),
        "k": ranges["k"].values[:, -1:] * np.append(0, 0.3 ** np.arange(8, -1, -1)),
        "mode_radius": ranges["mode_radius"].values[[0, -1]],
    }
    nodes = np.polynomial.chebyshev.chebpts1(30)
    radii = np.exp(np.interp(nodes, (-1, 1), np.log(axes["mode_radius"])))
    weights = physics.mode_weights(radii, ranges["sigma"].values[:, None], 200)
    fit = np.linalg.pinv(np.polynomial.chebyshev.chebvander(nodes, 4))

    coefficients = []
    for wavelength, n, k in zip(axes["wavelength"], axes["n"], axes["k"], strict=True):
        m = (n[:, None] + 1j * k).ravel()
        bulk = physics.bulk_efficiencies(wavelength, m, weights.reshape(-1, 200))
        fitted = bulk._replace(q_ext=np.log(bulk.q_ext))
        values = np.stack([getattr(fitted, name) for name in job.task.card.targets])
        values = values.reshape(len(values), *weights.shape[:2], len(n), len(k))
        coefficients.append(np.einsum("tr,qwrnk->nkwtq", fit, values))
    with _export_tabulated(job, "Chebyshev", axes) as path:
        np.save(path, np.array(coefficients, np.float32, order="C"))


def train_mie(job: Job) -> None:
    """Package a copy of the solver."""
    solver = physics.solver_sources("mie")
    sources = {f"mie_physics/{path.name}": path for path in solver}
    sources["model.py"] = Path(tabulated.__file__).with_name("mie_solver.py")
    with export(
        job,
        {"entry": "model:MieSolver"},
        sources=sources,
        requirements=["numba"],
        marks=["reference"],
    ) as out:
        (out / "mie_physics" / "__init__.py").touch()
        (out / "targets.txt").write_text(" ".join(job.task.card.targets))


@contextmanager
def _export_tabulated(job: Job, scheme: str, axes: dict[str, Array]) -> Iterator[Path]:
    """Export one of the classes of `tabulated`, yielding the path for its values."""
    sources = {"model.py": Path(tabulated.__file__)}
    with export(job, {"entry": f"model:{scheme}"}, sources=sources) as folder:
        np.savez(
            folder / "axes.npz",
            allow_pickle=False,
            format_version=tabulated.FORMAT_VERSION,
            targets=job.task.card.targets,
            **axes,
        )
        yield folder / "values.npy"
