import sys
import textwrap
import types
import warnings
from functools import partial

import numpy as np
import pytest
import safetensors.torch
import torch
from torch import nn
from torch.utils.data import DataLoader

from emubench.worker.runtime.adapters import Spec, _gpu
from emubench.worker.runtime.adapters._borrowing import borrowed
from emubench.worker.runtime.errors import EnvironmentFault, PackageFault
from linear_case import BIAS, WEIGHT, assert_predicts, inputs
from package_files import as_if_saved_on_cuda, write_files

BUILD = """
    from torch import nn

    def build(package_dir):
        return nn.Sequential(nn.Linear(2, 2), nn.Dropout(0.9))
"""


def state(prefix=""):
    return {f"{prefix}0.weight": torch.tensor(WEIGHT), f"{prefix}0.bias": torch.tensor(BIAS)}


def network():
    module = nn.Sequential(nn.Linear(2, 2), nn.Dropout(0.9))
    module.load_state_dict(state())
    return module


@pytest.fixture
def load_state(load):
    return partial(load, "torch", {"model.py": BUILD}, entry="model:build", weights="w")


def save_on_cuda(value, path):
    torch.save(value, path)
    as_if_saved_on_cuda(path)


def save_lightning(weights, path):
    """As Lightning lays out a checkpoint, with a class of its own that is not installed."""
    absent = types.ModuleType("absent_lightning")
    absent.AttributeDict = type("AttributeDict", (dict,), {"__module__": absent.__name__})
    checkpoint = {
        "epoch": 3,
        "pytorch-lightning_version": "2.5.0",
        "state_dict": {f"net.{key}": value for key, value in weights.items()},
        "optimizer_states": [{"state": {0: {"step": torch.ones(1)}}}],
        "hyper_parameters": absent.AttributeDict(rate=0.1),
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, absent.__name__, absent)
        save_on_cuda(checkpoint, path)


@pytest.mark.parametrize("prefix", ["", "module.", "_orig_mod.", "_orig_mod.module."])
@pytest.mark.parametrize(
    "save",
    [
        torch.save,
        safetensors.torch.save_file,
        save_on_cuda,
        save_lightning,
        lambda weights, path: torch.save(weights, path, _use_new_zipfile_serialization=False),
        lambda weights, path: torch.save({"model": weights, "optimizer": {"state": {}}}, path),
    ],
)
def test_weights_in_every_form(package, load_state, save, prefix):
    save(state(prefix), package / "w")
    model = load_state()
    assert_predicts(model)
    assert (model.parameters, model.versions["torch"]) == (6, torch.__version__)


def zeros(prefix=""):
    return {name: 0 * values for name, values in state(prefix).items()}


LIGHTNING = {"pytorch-lightning_version": "2.5.0"}


@pytest.mark.parametrize(
    ("stored", "choice"),
    [
        ({"model": zeros(), "ema": state()}, {"state_dict": "ema"}),
        ({"model": zeros(), "hooks": [{"avg": state()}]}, {"state_dict": "hooks.0.avg"}),
        (LIGHTNING | {"state_dict": zeros("net.") | state("ema.net.")}, {"prefix": "ema.net"}),
        (zeros() | state("ema.module."), {"prefix": "ema.module."}),
        (state() | zeros("ema."), {"prefix": ""}),
    ],
)
def test_the_manifest_chooses_between_weights_that_fit(package, load_state, stored, choice):
    torch.save(stored, package / "w")
    with pytest.raises(PackageFault, match=f"Choose one under .model.: .*`{next(iter(choice))} = "):
        load_state()
    assert_predicts(model := load_state(**choice))
    assert model.warnings == []


@pytest.mark.parametrize(
    ("stored", "warning", "confirmation"),
    [
        (
            LIGHTNING | {"state_dict": state("net."), "ema_state_dict": zeros()},
            '`state_dict = "ema_state_dict"`',
            {"state_dict": "state_dict"},
        ),
        (
            {"model": state(), "ema": {"decay": 0.9, "shadow_params": list(zeros().values())}},
            "averaged weights too, under 'ema.shadow_params'",
            {"state_dict": "model"},
        ),
        (
            LIGHTNING | {"state_dict": state("model.") | {"mean": torch.ones(2)}},
            "also holds mean",
            {"prefix": "model."},
        ),
    ],
)
def test_what_a_checkpoint_has_besides_is_named(package, load_state, stored, warning, confirmation):
    torch.save(stored, package / "w")
    assert_predicts(model := load_state())
    assert len(model.warnings) == 1 and warning in model.warnings[0]
    assert load_state(**confirmation).warnings == []


def test_the_one_state_dict_that_fits_needs_no_choice(package, load_state):
    averaged = torch.optim.swa_utils.AveragedModel(network())
    optimiser = torch.optim.Adam(averaged.parameters())
    averaged(torch.ones(1, 2)).sum().backward()
    optimiser.param_groups[0]["lr"] = 0
    optimiser.step()
    critic = nn.Sequential(nn.Linear(2, 1))
    parts = {"generator": averaged, "critic": critic, "optimizer": optimiser}
    torch.save({name: part.state_dict() for name, part in parts.items()}, package / "w")
    assert_predicts(model := load_state())
    assert model.warnings == []


@pytest.mark.parametrize(
    ("choice", "message"),
    [({"state_dict": "ema"}, "no state dict 'ema'. It has: net"), ({"prefix": "a"}, "Try `state")],
)
def test_a_choice_that_the_checkpoint_lacks(package, load_state, choice, message):
    torch.save({"net": state()}, package / "w")
    with pytest.raises(PackageFault, match=message):
        load_state(**choice)


def export(module, path):
    shapes = ({0: torch.export.Dim("batch")},)
    with path.open("wb") as file:
        program = torch.export.export(module, (torch.ones(4, 2),), dynamic_shapes=shapes)
        torch.export.save(program, file)


def script(module, path):
    with warnings.catch_warnings(action="ignore"):
        torch.jit.save(torch.jit.script(module), path)


@pytest.mark.parametrize("save", [torch.save, script, lambda m, path: export(m.eval(), path)])
def test_a_whole_model_needs_no_entry(package, load, save):
    save(network(), package / "w")
    model = load("torch", weights="w")
    assert_predicts(model)
    assert model.parameters == 6


class MakesTensors(nn.Sequential):
    def forward(self, x):
        return super().forward(x) + torch.zeros(x.shape[0], 2, device=x.device)


def trace(module, path, finish=lambda traced: traced):
    with warnings.catch_warnings(action="ignore"):
        torch.jit.save(finish(torch.jit.trace(module, torch.ones(4, 2))), path)


@pytest.mark.parametrize(
    ("save", "parameters"),
    [(export, 6), (trace, 6), (partial(trace, finish=torch.jit.freeze), None)],
)
def test_a_graph_from_a_gpu_runs_on_the_cpu(package, load, save, parameters):
    save(MakesTensors(*network()).eval(), package / "w")
    as_if_saved_on_cuda(package / "w")
    assert_predicts(model := load("torch", weights="w"))
    assert model.parameters == parameters


@pytest.mark.filterwarnings("ignore")
def test_quantised_weights_are_not_counted_in_part(package, load):
    both = nn.Sequential(nn.Linear(2, 2), nn.LayerNorm(2))
    script(torch.ao.quantization.quantize_dynamic(both, {nn.Linear}), package / "w")
    assert load("torch", weights="w").parameters is None


def test_tf32_is_switched_off_and_can_be_restored():
    before = torch.backends.cudnn.conv.fp32_precision
    with _gpu.precision_restored():
        assert _gpu.use_full_precision() == "float32"
        assert torch.backends.cudnn.conv.fp32_precision == "ieee"
    assert torch.backends.cudnn.conv.fp32_precision == before == "tf32"


def test_a_program_exported_in_training_mode_is_refused(package, load):
    export(network(), package / "w")
    with pytest.raises(PackageFault, match="exported in training mode"):
        load("torch", weights="w")


@pytest.mark.parametrize(
    ("stored", "message"),
    [
        ({"0.weight": torch.ones(2, 2)}, 'Missing key.*"0.bias"'),
        (state() | {"1.weight": torch.ones(1)}, 'Unexpected key.*"1.weight"'),
        (state("module.") | {"module.scale": torch.ones(1)}, 'Unexpected key.*"scale"'),
        (state("a.") | state("b."), '`prefix = "a."` or `prefix = "b."`'),
        (state() | {"0.bias": torch.ones(3)}, "size mismatch for 0.bias"),
        ({"model": state(), "ema": state()}, r"several state dicts \(model, ema\)"),
        ([1, 2], "no state dict"),
    ],
)
def test_weights_that_do_not_fit_are_an_error(package, load_state, stored, message):
    torch.save(stored, package / "w")
    with pytest.raises(PackageFault, match=message):
        load_state()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"<!DOCTYPE html>", "web page"),
        (b"", "it is empty"),
        (b"PK\x03\x04 cut short", "PyTorch .* cannot load w: (?!.*--python).*zip archive"),
        (b"\x80\x02ctorch._utils\n_rebuild_tensor_v99\n.", "_rebuild_tensor_v99.*--python"),
        (b"\x80\x02c__main__\nAbsentNet\n.", "script that saved it"),
    ],
)
def test_an_unreadable_file(load, content, message):
    with pytest.raises(PackageFault, match=message):
        load("torch", {"w": content}, weights="w")


def test_a_state_dict_needs_an_entry(package, load):
    torch.save(state(), package / "w")
    with pytest.raises(PackageFault, match="Add `entry`"):
        load("torch", weights="w")


def test_tied_weights_that_safetensors_stored_once(package, load):
    code = """
        from torch import nn

        def build(package_dir):
            return nn.Sequential(*[nn.Linear(2, 2, bias=False)] * 2)
    """
    safetensors.torch.save_file({"1.weight": torch.tensor(WEIGHT)}, package / "w")
    model = load("torch", {"model.py": code}, entry="model:build", weights="w")
    assert (model.parameters, model.predict(inputs(1))["z"].tolist()) == (4, [15])


@pytest.mark.parametrize(
    ("arguments", "preprocess"),
    [
        ("b, a", None),
        ("b, *, a=None", None),
        ("a, b", "x['a'].astype('f8'), x['b'][::-1].copy()[::-1]"),
        ("b, a, unused=None", "{'a': x['a'], 'b': x['b']}"),
        ("both", "{'a': x['a'], 'b': x['b']}"),
    ],
)
def test_arguments_and_an_entry_that_loads_its_own_weights(package, load, arguments, preprocess):
    code = f"""
        import torch

        class Net(torch.nn.Sequential):
            def forward(self, {arguments}):
                assert not (self.training or torch.is_grad_enabled())
                assert torch.get_num_threads() == 1
                given = locals().get("both", locals())
                y, z = self[0](torch.stack([given["a"], given["b"]], 1)).T
                return dict(z=z, y=y)

        def build(package_dir):
            torch.set_num_threads(2)
            net = Net(torch.nn.Linear(2, 2))
            net.load_state_dict(torch.load(package_dir / "w"))
            return net

        def before(x):
            return {preprocess}
    """
    torch.save(state(), package / "w")
    before = preprocess and "torch:before"
    assert_predicts(load("torch", {"torch.py": code}, entry="torch:build", preprocess=before))


def test_the_seed_decides_random_weights(package, load):
    write_files(package, {"model.py": BUILD})
    values = [
        load("torch", entry="model:build", seed=s).predict(inputs())["y"][0] for s in (1, 1, 2)
    ]
    assert values[0] == values[1] != values[2]


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_no_gpu(load):
    with pytest.raises(EnvironmentFault, match="there is no GPU"):
        load("torch", {"model.py": BUILD}, entry="model:build", device="cuda")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("prefix", ["", "module."])
def test_a_quantised_state_dict(package, load, prefix):
    code = """
        import torch
        from torch import nn

        class Net(nn.Sequential):
            def forward(self, x):
                return self[2](self[1](self[0](x[None])[0][0]))

        def build(package_dir):
            net = Net(nn.LSTM(2, 4), nn.LayerNorm(4), nn.Linear(4, 2))
            return torch.ao.quantization.quantize_dynamic(net)
    """
    exec(textwrap.dedent(code), own := {})
    net = own["build"](package)
    weights = {prefix + name: value for name, value in net.state_dict().items()}
    torch.save({"model": weights} if prefix else net.state_dict(), package / "w")
    model = load("torch", {"model.py": code}, entry="model:build", weights="w", seed=5)
    expected = net(torch.tensor(np.stack(list(inputs().values()), 1)))
    np.testing.assert_allclose(model.predict(inputs())["z"], expected[:, 1].detach(), rtol=1e-5)
    assert model.parameters is None


def test_weights_that_a_state_dict_cannot_hold_are_named(package, load):
    code = """
        from torch import nn

        def build(package_dir):
            net = nn.Sequential(nn.Linear(2, 2))
            net.layers = [nn.Linear(2, 2)]
            return net
    """
    torch.save(state(), package / "w")
    model = load("torch", {"model.py": code}, entry="model:build", weights="w")
    assert "as model:build made them, and not from w" in model.warnings[0]


LIT = """
    import lightning
    import torch
    import torchmetrics

    class Net(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Dropout(0.5))
            self.scale, self.error = 1, torchmetrics.MeanSquaredError()

        def forward(self, x):
            return self.net(x)

        def training_step(self, batch):
            self.scale = 3
            return self(batch[0]).square().mean()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

        def on_save_checkpoint(self, checkpoint):
            checkpoint["scale"] = self.scale

        def on_load_checkpoint(self, checkpoint):
            self.scale = checkpoint["scale"]

        {method}

    def build(package_dir):
        return Net()
"""


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("method", "batch"),
    [
        ("", lambda x: x),
        ("def predict_step(self, batch): return self.scale * self(batch - 1)", lambda x: x),
        ("def predict_step(self, batch, batch_idx): return 2 * self(batch[0])", lambda x: [x]),
        ("def predict_step(self, batch): x, y = batch; return 2 * self(x)", lambda x: [x, x]),
        ("def on_after_batch_transfer(self, batch, index): return batch[0] - 1", lambda x: [x]),
    ],
)
def test_a_lightning_module_predicts_as_under_its_trainer(package, load, method, batch):
    import lightning

    code = LIT.format(method=method)
    exec(textwrap.dedent(code), own := {})
    net, x = own["build"](package), torch.tensor(np.stack(list(inputs().values()), 1))
    trainer = lightning.Trainer(max_steps=2, barebones=True, default_root_dir=package)
    trainer.fit(net, DataLoader([[x]], batch_size=None))
    trainer.save_checkpoint(package / "w")
    (expected,) = trainer.predict(net, DataLoader([batch(x)], batch_size=None))

    packaged = load("torch", {"model.py": code}, entry="model:build", weights="w")
    spec = Spec(package, "torch", {"a": (), "b": ()}, {"y": (), "z": ()})
    with borrowed(net, spec, None, None) as live:
        for model in (packaged, live):
            np.testing.assert_allclose(model.predict(inputs())["z"], expected[:, 1], rtol=1e-5)
            assert model.parameters == 6
            assert ["`predict_step`" in each for each in model.warnings] == [True] * bool(method)


def test_an_argument_x_is_not_taken_for_an_input_named_in_capitals(load):
    code = """
        import torch

        class Same(torch.nn.Module):
            def forward(self, x):
                return x

        def build(folder):
            return Same()
    """
    model = load("torch", {"model.py": code}, entry="model:build", inputs={"X": (), "Y": ()})
    found = model.predict({"X": np.float32([1, 2, 3]), "Y": np.float32([4, 5, 6])})
    assert (found["y"].tolist(), found["z"].tolist()) == ([1, 2, 3], [4, 5, 6])
