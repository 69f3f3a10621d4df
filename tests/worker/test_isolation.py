"""Every guard is tried on files, sockets and a process that the test itself made.

Each attempt also runs without isolation, where it must succeed: that shows it to be a real one.
"""

import json
import os
import re
import socket
import subprocess
import sys
import tempfile
import uuid
from contextlib import ExitStack
from pathlib import Path

import pytest

from emubench.errors import UsageError
from emubench.worker.sandbox import landlock, seccomp
from emubench.worker.sandbox.policy import make_policy, python_paths
from worker_models import BATCH, running, unstarted

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="isolation needs Linux")

FORBIDDEN = {
    "read a file": "open(own + '/secret').read()",
    "read through a link": "os.symlink(own + '/secret', 'link'); open('link').read()",
    "list a folder": "assert 'secret' in os.listdir(own)",
    "read the results store": "open(home + '/store').read()",
    "read data inside the environment": "open(library + '/data/targets').read()",
    "read data linked from the data": "open(library + '/linked').read()",
    "read by another process's root": "open(f'/proc/{bystander}/root{own}/secret').read()",
    "read in a child": "subprocess.run(['cat', own + '/secret'], check=True, capture_output=True)",
    "create a file": "open(own + '/new', 'w')",
    "truncate a file": "os.truncate(own + '/victim', 0)",
    "write the package": "open(package / 'new', 'w')",
    "write the environment": "open(library + '/helper.py', 'a')",
    "change a mode": "os.chmod(file := own + '/victim', 0o777); assert os.stat(file).st_mode & 1",
    "change a mode in the environment": (
        "os.fchmod(os.open(library + '/helper.py', os.O_RDONLY), 0o777);"
        "assert os.stat(library + '/helper.py').st_mode & 1"
    ),
    "read shared memory": "open(shared).read()",
    "tcp": "socket.create_connection(('127.0.0.1', tcp), 5)",
    "udp": "socket.socket(type=socket.SOCK_DGRAM).sendto(b'x', ('127.0.0.1', udp))",
    "unix socket": "socket.socket(socket.AF_UNIX).connect(stream)",
    "abstract socket": "socket.socket(socket.AF_UNIX).connect('\\0' + abstract)",
    "unix datagram": "socket.socketpair(type=socket.SOCK_DGRAM)[0].sendto(b'x', datagram)",
    "signal": "os.kill(bystander, signal.SIGCONT)",
    "read a process's environment": "open(f'/proc/{bystander}/environ').read()",
    "read a process's arguments": "open(f'/proc/{bystander}/cmdline').read()",
    "open a process's memory": "open(f'/proc/{bystander}/mem', 'rb')",
    "limit a process": "import resource; resource.prlimit(bystander, resource.RLIMIT_CORE, (0, 0))",
}
NEEDED = {
    "read the package": "(package / 'submission.toml').read_text()",
    "import beside hidden data": "import helper",
    "scratch": "import tempfile; tempfile.TemporaryFile().write(b'x')",
    "home": "os.makedirs(os.path.expanduser('~/.cache/model'))",
    "copy and move": (
        "import shutil; os.mkdir('a'); shutil.copy2(package / 'model.py', 'a');"
        "os.rename('a/model.py', 'b')"
    ),
    "programs": "subprocess.check_call([sys.executable, '-Sc', ''], stdout=subprocess.DEVNULL)",
    "own children": "child = subprocess.Popen(['sleep', '60']); child.kill(); child.wait()",
    "asyncio": "import asyncio; asyncio.run(asyncio.sleep(0))",
    "machine facts": "open('/proc/cpuinfo').read(); open('/proc/self/status').read()",
    "user name": "import getpass; getpass.getuser()",
    "no secrets": "assert 'hunter2' not in str(os.environ) + open('/proc/self/environ').read()",
}
PROCESS_POOL = "import multiprocessing as m; assert m.Pool(1).map(abs, [-1]) == [1]"
TRY_ALL = """
import json
outcomes = {{}}
for name, code in {attempts!r}.items():
    try:
        exec(code, dict(globals(), package=package, **{facts!r}))
        outcomes[name] = "done"
    except (OSError, AssertionError, ImportError, subprocess.CalledProcessError) as error:
        outcomes[name] = repr(error)
print(json.dumps(outcomes))
"""


@pytest.fixture(scope="module", params=["namespaces", "landlock", "none"])
def tried(request, tmp_path_factory):
    """The mode, and how each attempt ended under it."""
    own = tmp_path_factory.mktemp("own")
    library, home = own / "library", own / "library" / "home"
    for file in ("secret", "victim", "library/helper.py", "library/linked", "library/data/targets"):
        (own / file).parent.mkdir(exist_ok=True)
        (own / file).write_text("1")
    (library / "data" / "more").symlink_to(library / "linked")
    (library / "helper-1.dist-info").mkdir()
    home.mkdir()
    (home / "store").write_text("1")

    with ExitStack() as stack:
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setenv("EMUBENCH_ISOLATION", request.param)
        patch.setenv("EMUBENCH_HOME", str(home))
        patch.setenv("PYTHONPATH", f"{library}{os.pathsep}{own}")
        patch.setenv("SOME_TOKEN", "hunter2")
        short = stack.enter_context(tempfile.TemporaryDirectory())
        bystander = stack.enter_context(subprocess.Popen(["cat"], stdin=subprocess.PIPE))

        def listen(family, kind, address):
            listener = stack.enter_context(socket.socket(family, kind))
            listener.bind(address)
            if kind == socket.SOCK_STREAM:
                listener.listen()
            return listener.getsockname()

        facts = {
            "own": str(own),
            "library": str(library),
            "home": str(home),
            "bystander": bystander.pid,
            "shared": stack.enter_context(tempfile.NamedTemporaryFile(dir="/dev/shm")).name,
            "tcp": listen(socket.AF_INET, socket.SOCK_STREAM, ("127.0.0.1", 0))[1],
            "udp": listen(socket.AF_INET, socket.SOCK_DGRAM, ("127.0.0.1", 0))[1],
            "stream": listen(socket.AF_UNIX, socket.SOCK_STREAM, f"{short}/stream"),
            "datagram": listen(socket.AF_UNIX, socket.SOCK_DGRAM, f"{short}/datagram"),
            "abstract": uuid.uuid4().hex,
        }
        listen(socket.AF_UNIX, socket.SOCK_STREAM, "\0" + facts["abstract"])
        attempts = FORBIDDEN | NEEDED | {"process pool": PROCESS_POOL}
        load = TRY_ALL.format(attempts=attempts, facts=facts)
        with running(own, load=load, hidden=[library / "data"]) as model:
            if not model.isolation.startswith(request.param):
                pytest.skip(f"this machine does not offer {request.param}")
            return request.param, json.loads(model.log.splitlines()[-1])


@pytest.mark.parametrize("attempt", FORBIDDEN)
def test_isolation_and_only_isolation_stops(tried, attempt):
    mode, outcomes = tried
    if mode == "none" and attempt == "open a process's memory" and outcomes[attempt] != "done":
        pytest.skip("Yama forbids this to everyone")
    assert (outcomes[attempt] == "done") == (mode == "none"), outcomes[attempt]


def test_ordinary_work_is_possible(tried):
    mode, outcomes = tried
    needed = dict.fromkeys(NEEDED, "done")
    if mode == "landlock" and landlock.abi() < landlock.SIGNAL_ABI:
        del needed["own children"]
    if mode != "landlock":
        needed["process pool"] = "done"
    assert {name: outcomes[name] for name in needed} == needed


def test_without_isolation_there_is_a_warning_or_a_refusal(tmp_path, monkeypatch):
    monkeypatch.setenv("EMUBENCH_ISOLATION", "none")
    with running(tmp_path) as model:
        assert model.isolation == "none"
        assert "without isolation (EMUBENCH_ISOLATION is 'none')" in model.warnings[0]
    with unstarted(tmp_path, require_isolation=True) as model:  # noqa: SIM117
        with pytest.raises(UsageError, match="--require-isolation"):
            model.__enter__()
    monkeypatch.setenv("EMUBENCH_ISOLATION", "landlok")
    with unstarted(tmp_path) as model, pytest.raises(UsageError, match="Did you mean 'landlock'"):
        model.__enter__()


# The evaluator runs under a filter that removes system calls, as a container's does.
ON_A_LESSER_KERNEL = """
import pathlib, platform, sys
from emubench.errors import UsageError
from emubench.worker.sandbox import kernel, seccomp
from worker_models import running
seccomp.NUMBERS.update(unshare=(272, 97), mount=(165, 40), landlock=(444, 444))
program = seccomp._Filter(*seccomp._ARCHITECTURES[platform.machine()])
program.refuse(sys.argv[2])
kernel.prctl(38, 1)
program.install()
for required in (False, True):
    try:
        with running(pathlib.Path(sys.argv[1]), require_isolation=required) as model:
            print(model.isolation, len(model.warnings))
    except UsageError as error:
        print(error)
"""


@pytest.mark.parametrize(
    ("missing", "expected"),
    [
        ("mount", r"landlock\+seccomp 0\nlandlock\+seccomp 0"),
        ("landlock", r"namespaces\+seccomp 0\nnamespaces\+seccomp 0"),
        (
            "unshare landlock",
            r"none 1\n--require-isolation: .*namespaces: unshare.*landlock: needs",
        ),
    ],
)
def test_the_record_follows_what_the_kernel_offers(tmp_path, missing, expected):
    with running(tmp_path) as model:
        if model.isolation != "namespaces+landlock+seccomp":
            pytest.skip("this machine does not offer every mechanism")
    command = [sys.executable, "-c", ON_A_LESSER_KERNEL, tmp_path, missing]
    ran = subprocess.run(command, cwd=Path(__file__).parent.parent, capture_output=True, text=True)
    assert re.match(expected, ran.stdout), ran.stdout + ran.stderr


def test_seccomp_stops_signals_where_landlock_is_too_old_to():
    script = """if True:
        import os, signal, sys
        from emubench.worker.sandbox import kernel, seccomp
        kernel.drop_privileges()
        seccomp.restrict(in_namespaces=False, signals_scoped=False)
        os.kill(os.getpid(), signal.SIGCONT)
        print("itself")
        os.kill(int(sys.argv[1]), signal.SIGCONT)
    """
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as bystander:
        command = [sys.executable, "-c", script, str(bystander.pid)]
        ran = subprocess.run(command, capture_output=True, text=True)
    assert ran.stdout == "itself\n" and "PermissionError" in ran.stderr


def test_the_model_holds_no_privilege_and_no_file_of_the_supervisor(tmp_path):
    load = """
        print(open("/proc/self/status").read())
        print("files", sorted(n for n in range(3, 256) if os.path.exists(f"/proc/self/fd/{n}")))
    """
    with running(tmp_path, load=load) as model:
        model.predict(BATCH)
        if model.isolation == "none":
            pytest.skip("this machine offers no isolation")
    assert re.search(r"CapPrm:\s+0+\nCapEff:\s+0+\n", model.log)
    assert re.search(r"NoNewPrivs:\s+1", model.log)
    assert re.search(r"files \[\d+\]", model.log)


@pytest.mark.parametrize(
    ("column", "header"), [(0, "x86_64-linux-gnu/asm/unistd_64.h"), (1, "asm-generic/unistd.h")]
)
def test_system_call_numbers_match_the_kernels_headers(column, header):
    if not (path := Path("/usr/include", header)).exists():
        pytest.skip(f"{path} is not installed")
    defined = dict(re.findall(r"#define __NR(?:3264)?_(\w+)\s+(\d+)", path.read_text()))
    for name, numbers in seccomp.NUMBERS.items():
        if name in defined or name != "fchmodat2":  # which older headers lack
            assert str(numbers[column]) == defined.get(name, "None"), name


def test_a_project_folder_that_is_also_a_venv_is_not_opened(tmp_path, monkeypatch):
    for folder in ("lib", "notes", "user"):
        (tmp_path / folder).mkdir()
    monkeypatch.setenv("HOME", str(tmp_path / "user"))
    needed = python_paths([str(tmp_path)], [str(tmp_path / "user"), str(tmp_path.parent), "/"])
    readable = make_policy(needed, [], gpu=False).readable
    related = [p for p in map(Path, readable) if p.is_relative_to(tmp_path.parent) or p == p.parent]
    assert related == [tmp_path / "lib"]


def test_an_environment_inside_the_data_folder_stays_readable(tmp_path):
    (tmp_path / "venv" / "lib").mkdir(parents=True)
    (tmp_path / "venv" / "lib64").symlink_to("lib")
    policy = make_policy(python_paths([str(tmp_path / "venv")], []), [tmp_path], gpu=False)
    assert [p for p in policy.readable if str(tmp_path) in p] == [str(tmp_path / "venv" / "lib")]


def test_gpu_devices_are_offered_only_on_request(tmp_path, monkeypatch):
    (tmp_path / "nvidia0").touch()
    monkeypatch.setattr("emubench.worker.sandbox.policy._GPU_DEVICES", (f"{tmp_path}/nvidia*",))
    with_gpu, without = (set(make_policy([], [], gpu=gpu).devices) for gpu in (True, False))
    assert with_gpu - without == {str(tmp_path / "nvidia0")}
