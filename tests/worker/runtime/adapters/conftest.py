import os
import sys
from unittest import mock

import joblib
import pytest
from threadpoolctl import threadpool_limits

from emubench.submission.manifest import adapter_file
from emubench.worker.runtime.adapters import load_model
from emubench.worker.runtime.adapters._seeding import generators_restored
from package_files import write_files


@pytest.fixture
def package(tmp_path, monkeypatch):
    """An empty package, whose modules and settings do not outlast the test."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "meta_path", list(sys.meta_path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    with (
        mock.patch.dict(os.environ),
        threadpool_limits(None),
        joblib.parallel_config(),
        generators_restored([]),
    ):
        yield tmp_path
    for name, module in list(sys.modules.items()):
        if name.startswith("_submission") or str(tmp_path) in str(vars(module).get("__file__")):
            del sys.modules[name]


@pytest.fixture
def load(package):
    """Load the package in this process, which spares each test the import of its framework.

    The task has the inputs `a` and `b`, and the targets `y` and `z`, each one number a sample.
    """

    def load(framework, files=None, **spec):
        write_files(package, files or {})
        defaults = {
            "root": str(package),
            "framework": framework,
            "adapter_file": str(adapter_file(framework)),
            "threads": 1,
            "inputs": {"a": (), "b": ()},
            "targets": {"y": (), "z": ()},
        }
        return load_model(defaults | spec)

    return load
