"""Reading whatever PyTorch saves, on whichever device it was saved."""

from __future__ import annotations

import json
import pickle
import shutil
import warnings
import zipfile
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from types import ModuleType
from typing import IO, Any

from ._environment import check_framework
from ._network import Spec, head, replaced


def read(spec: Spec) -> Any:
    """Tensors, a checkpoint, a module or an exported program."""
    import torch

    path = spec.weights_path
    start = head(path)
    if start[8:9] == b"{" and not start.startswith((b"PK\x03\x04", b"\x80\x02\x8a")):
        check_framework(spec, ["safetensors"])
        from safetensors.torch import load_file

        return load_file(str(path))
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            names = {name.split("/", 1)[-1] for name in archive.namelist()}
        if names & {"archive_format", "serialized_exported_program.json"}:
            return _exported_program(path)
        if "constants.pkl" in names:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)
                # A frozen module's weights are constants, which `to` would leave behind.
                return torch.jit.load(str(path), map_location=spec.device)
    # This process runs the package's code anyway, so a pickle gains nothing by running more.
    reader = _lenient_pickle() if spec.entry else pickle
    try:
        return torch.load(path, map_location="cpu", pickle_module=reader, weights_only=False)
    except AttributeError as error:
        if "<module 'torch" in str(error):
            raise AttributeError(f"{error}, so another version of PyTorch saved it") from None
        raise


def _exported_program(path: Path) -> Any:
    """The program on the CPU. `torch.export.load` has no `map_location`."""
    import torch

    with zipfile.ZipFile(path) as archive, TemporaryFile() as copy, path.open("rb") as original:
        moved = _descriptions_on_cpu(archive)
        if moved:
            _copy_with(archive, moved, copy)
        with replaced(torch, "load", partial(torch.load, map_location="cpu")):
            return torch.export.load(copy if moved else original)


def _descriptions_on_cpu(archive: zipfile.ZipFile) -> dict[str, str]:
    """The archive's JSON files that name another device, with the CPU in its place."""
    moved = {}
    for name in archive.namelist():
        if name.endswith(".json") and "/extra/" not in f"/{name}":
            text = archive.read(name)
            on_cpu = json.loads(text, object_hook=_device_to_cpu)
            if json.dumps(on_cpu) != json.dumps(json.loads(text)):
                moved[name] = json.dumps(on_cpu)
    return moved


def _device_to_cpu(table: dict[str, Any]) -> dict[str, Any]:
    is_device = table.keys() <= {"type", "index"} and table.get("type") in ("cuda", "mps", "xpu")
    return {"type": "cpu", "index": None} if is_device else table


def _copy_with(archive: zipfile.ZipFile, changed: dict[str, str], file: IO[bytes]) -> None:
    with zipfile.ZipFile(file, "w") as copy:
        for name in archive.namelist():
            if name in changed:
                copy.writestr(name, changed[name])
                continue
            with archive.open(name) as source, copy.open(name, "w", force_zip64=True) as member:
                shutil.copyfileobj(source, member)
    file.seek(0)


def _lenient_pickle() -> ModuleType:
    """Reads a checkpoint's tensors without the training libraries that its other parts need."""

    class Skipped:
        def __init__(self, *args: Any, **kwargs: Any) -> None: ...

        __setstate__ = __setitem__ = __call__ = append = extend = __init__

    class Unpickler(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            try:
                return super().find_class(module, name)
            except (ImportError, AttributeError):
                if module.partition(".")[0] == "torch":
                    raise
                return Skipped

    reader = ModuleType("lenient_pickle")
    vars(reader).update(Unpickler=Unpickler, load=pickle.load)
    return reader
