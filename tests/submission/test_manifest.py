import json
import re
import tempfile
from pathlib import Path

import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from emubench.errors import SubmissionError
from emubench.submission.manifest import Manifest, read_manifest
from package_files import write_files

FILES = {"net/model.py": "", "weights/net.pt": "", "weights/unet.pt": "", "model.py": ""}
HEAD = 'name = "m"\ntask = "t"\n'
MODEL = '[model]\nframework = "python"\nentry = "model:load"\n'
TORCH = HEAD + '[model]\nframework = "torch"\n'
SPELLINGS = {
    "torch": ["torch", "PyTorch", " pytorch "],
    "keras": ["Keras", "TensorFlow", "tf"],
    "sklearn": ["sklearn", "scikit-learn", "Scikit_Learn", "scikit learn"],
    "onnx": ["ONNX"],
    "mlflow": ["MLflow"],
}


def read(content):
    with tempfile.TemporaryDirectory() as folder:
        return read_manifest(write_files(Path(folder), FILES | {"submission.toml": content}))


@given(
    name=st.sampled_from(["plain", "Müller's Ångström net", "気候 #2", 'a "quoted" \\ name']),
    framework=st.sampled_from([(k, v) for k, spellings in SPELLINGS.items() for v in spellings]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    authors=st.sampled_from(['"Zoë"', '["Zoë"]']),
    file=st.sampled_from(["net.pt", "unet.pt"]),
    weights=st.sampled_from(
        ['"weights/{}"', r'"weights\{}"', r'"weights\\{}"', r"'.\weights\{}'", '"./weights//{}"']
    ),
    function=st.sampled_from(["net.model:f", "net/model.py:f", r"net\model:f", "net.model : f"]),
    history=st.sampled_from([("0", 0), ("12", 12), ('"3"', 3), ('"all"', "all"), ('"All"', "all")]),
)
def test_every_way_of_writing_gives_the_clean_manifest(
    name, framework, encoding, newline, authors, file, weights, function, history
):
    lines = [
        f"name = {json.dumps(name, ensure_ascii=False)}",
        'task = "climatebench"',
        f"authors = {authors}",
        "[model]",
        f'framework = "{framework[1]}"',
        f"weights = {weights.format(file)}  # a comment",
        f'preprocess="{function}"',
        f"history = {history[0]}",
    ]
    manifest = read(newline.join(lines).encode(encoding))
    assert manifest.model_dump(exclude_unset=True) == {
        "name": name,
        "task": "climatebench",
        "authors": ["Zoë"],
        "model": {
            "framework": framework[0],
            "weights": f"weights/{file}",
            "preprocess": "net.model:f",
            "history": history[1],
        },
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEAD + 'author = "A"\n' + MODEL, "Unknown key 'author'. Did you mean 'authors'?"),
        (TORCH + 'weight = "x"', "In [model]: Unknown key 'weight'. Did you mean 'weights'?"),
        (HEAD + MODEL + "seed = 1", "Move 'seed' above the line [model]"),
        (HEAD + 'framework = "torch"', "Move 'framework' below the line [model]"),
        ('task = "t"\n' + MODEL, "The key 'name' is required"),
        ('name = " "\ntask = "t"\n' + MODEL, "'name': give one line"),
        (HEAD + MODEL.replace("python", "pytoch"), "Did you mean 'torch'?"),
        (TORCH + 'entry = "model:load"\nprefix = "net."', "with 'weights' and 'entry'"),
        (HEAD + MODEL + 'backend = "jax"', "does not use 'backend'"),
        (TORCH, "needs 'weights' or 'entry'"),
        (HEAD + MODEL + 'weights = "model.py"', "does not use 'weights'"),
        (TORCH + 'weights = "Weights/net.pth"', "is missing. Did you mean 'weights/net.pt'?"),
        (TORCH + 'entry = "models:load"', "'models.py', which is missing. Did you mean 'model.py'"),
        (TORCH + 'entry = "model.load"', '"module:function"'),
        (TORCH + 'entry = "../model:load"', "inside the package"),
        (TORCH + 'weights = "weights/../../net.pt"', "inside the package"),
        (TORCH + 'weights = "/net.pt"', "inside the package"),
        (TORCH + r"weights = 'C:\net.pt'", "inside the package"),
        (HEAD + MODEL + "history = -1", "whole number"),
        (HEAD + MODEL + "history = true", "whole number"),
        (HEAD + "seed = true\n" + MODEL, "'seed'"),
        (HEAD + 'requirements = "torch=2"\n' + MODEL, "'torch=2' is not a requirement"),
        (HEAD + "format_version = 2\n" + MODEL, "'format_version'"),
        ("name = m", "not valid TOML"),
        ('\nname = "Müller"'.encode("cp1252"), "line 2: the text is not UTF-8"),
    ],
)
def test_a_fault_is_named(content, message):
    with pytest.raises(SubmissionError, match=re.escape(message)) as caught:
        read(content)
    assert str(caught.value).startswith("submission.toml")


ANYTHING = st.recursive(
    st.one_of(st.booleans(), st.integers(-9, 2**40), st.floats(), st.text(), st.dates()),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(), inner, max_size=2),
    max_leaves=3,
)


@pytest.mark.parametrize(
    "key", [*Manifest.model_fields, "model.entry", "model.weights", "model.history"]
)
@given(value=ANYTHING)
def test_any_value_is_read_back_or_refused_cleanly(key, value):
    values = {"name": "m", "task": "t", "model": {"framework": "torch", "entry": "model:load"}}
    table, _, last = key.rpartition(".")
    (values[table] if table else values)[last] = value
    try:
        manifest = read(tomli_w.dumps(values).encode())
    except SubmissionError as error:
        assert str(error).startswith("submission.toml")
    else:
        assert read(tomli_w.dumps(manifest.model_dump(exclude_none=True)).encode()) == manifest
