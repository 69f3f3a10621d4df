"""Writing small packages for the tests of submissions and adapters."""

import io
import zipfile
from textwrap import dedent

import tomli_w


def write_files(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        data = content if isinstance(content, bytes) else dedent(content).encode()
        (folder / name).write_bytes(data)
    return folder


def write_package(folder, files, *, task="aerosol-optics-lw", top=None, **model):
    """A package of `files`. Other keywords go into [model], and `top` above it."""
    model = (
        model if "framework" in model else {"framework": "python", "entry": "model:load"} | model
    )
    manifest = tomli_w.dumps({"name": "trial", "task": task, **(top or {}), "model": model})
    return write_files(folder, {**files, "submission.toml": manifest})


def python_model(*lines):
    """model.py, with these lines as the body of `predict(self, x)`."""
    body = "".join(f"        {line}\n" for line in lines)
    return (
        "import numpy as np\n\n"
        f"class Model:\n    calls = 0\n\n    def predict(self, x):\n{body}\n"
        "def load(package_dir):\n    return Model()\n"
    )


_CPU_TO_CUDA = {
    ".pkl": (b"X\x03\0\0\0cpu", b"X\x06\0\0\0cuda:0"),
    ".json": (b'{"type": "cpu", "index": null}', b'{"type": "cuda", "index": 0}'),
    ".py": (b'torch.device("cpu")', b'torch.device("cuda:0")'),
}


def as_if_saved_on_cuda(path):
    """Rewrite every device in one of PyTorch's archives, and in those inside it."""
    path.write_bytes(changed := _on_cuda(path.read_bytes()))
    assert b"cuda" in changed


def _on_cuda(data):
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(out := io.BytesIO(), "w") as new:
        for name in old.namelist():
            content = old.read(name)
            if content.startswith(b"PK"):
                content = _on_cuda(content)
            for suffix, (cpu, cuda) in _CPU_TO_CUDA.items():
                content = content.replace(cpu, cuda) if name.endswith(suffix) else content
            new.writestr(name, content)
    return out.getvalue()
