"""Start the loop in an interpreter that need not have emubench: `python __main__.py SOCKET`."""

import importlib
import importlib.util
import os
import sys

PACKAGE = "_emubench_runtime"

if __name__ == "__main__":
    folder = os.path.dirname(os.path.abspath(__file__))
    # Our modules must not shadow a submission's own `errors.py` or `outputs.py`.
    sys.path[:] = [entry for entry in sys.path if entry != os.path.realpath(folder)]
    descriptor = int(sys.argv.pop())  # a model may parse the command line when it is imported
    spec = importlib.util.spec_from_file_location(PACKAGE, os.path.join(folder, "__init__.py"))
    assert spec is not None
    sys.modules[PACKAGE] = importlib.util.module_from_spec(spec)
    importlib.import_module(f"{PACKAGE}.loop").main(descriptor)
