"""Writing small packages for the tests of submissions and adapters."""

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
