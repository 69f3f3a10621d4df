import numpy as np
import pytest

import emubench
from emubench_baselines import train_baseline
from emubench_baselines.aerosol.packaged.tabulated import Lookup

# Table 1 of Geiss et al.
PUBLISHED = {
    ("lookup-1e6", "sw"): {
        "q_abs": 3.8e-3,
        "q_ext": 6.6e-3,
        "g": 1.7e-3,
        "q_sca": 9.0e-3,
        "ssa": 2.6e-3,
    },
    ("lookup-1e6", "lw"): {"q_abs": 2.5e-3},
    ("chebyshev", "sw"): {
        "q_abs": 1.8e-2,
        "q_ext": 2.0e-1,
        "g": 2.5e-2,
        "q_sca": 2.0e-1,
        "ssa": 5.2e-2,
    },
    ("chebyshev", "lw"): {"q_abs": 1.4e-2},
}


@pytest.mark.parametrize(("name", "region"), PUBLISHED)
def test_the_papers_rows_are_reproduced_within_a_tenth(tmp_path, name, region):
    package = train_baseline(name, task=f"aerosol-optics-{region}", out=tmp_path / name)
    result = emubench.score(package)
    assert result.status == "scored", result.error
    for quantity, published in PUBLISHED[name, region].items():
        assert result.metrics[f"test/{quantity}/mae"] == pytest.approx(published, rel=0.1)


def test_a_lookup_is_exact_on_its_table_and_refuses_other_wavelengths(tmp_path):
    task = emubench.with_optics_table(emubench.load_task("aerosol-optics-sw"), "1e6")
    model = Lookup(train_baseline("lookup-1e6", task=task, out=tmp_path / "lookup"))
    batch = next(task.batches("validation"))
    for name, values in model.predict(batch.inputs).items():
        assert np.array_equal(values, batch.targets[name])
    with pytest.raises(ValueError, match="wavelengths"):
        model.predict({**batch.inputs, "wavelength": batch.inputs["wavelength"] * 1.01})


def test_mie_gives_the_targets_in_any_order(tmp_path, monkeypatch):
    task = emubench.load_task("aerosol-optics-sw")
    package = train_baseline("mie", task=task, out=tmp_path / "mie")
    monkeypatch.syspath_prepend(package)
    from emubench_baselines.aerosol.packaged import mie_solver

    monkeypatch.setattr(mie_solver, "_INDICES_PER_PASS", 16)
    monkeypatch.setattr(mie_solver, "_MODES_PER_PASS", 10)
    split = task.split("test")
    chosen = np.random.default_rng(0).integers(split.size, size=400)
    inputs = {name: values[chosen] for name, values in split.inputs(0, split.size).items()}
    predicted = mie_solver.MieSolver(package).predict(inputs)
    for name, values in split.targets(0, split.size).items():
        np.testing.assert_allclose(predicted[name], values[chosen], rtol=1e-6)
