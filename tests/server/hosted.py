"""A real server on loopback, with a tiny competition and the models to send it."""

import io
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import textwrap
import time
import zipfile
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest
import requests

from synthetic_maps import write_monthly
from worker_models import eventually

TASK = "tiny-monthly"
FUTURE, PAST = "2999-01-01T00:00:00-08:00", "2001-01-01T00:00:00Z"

# `public` is cooler than `test`, so a warmer model is worse while live, and better in the end.
_SPLITS = """
[splits.public]
experiments = ["ssp370"]
years = [2015, 2016]

[splits.ood-between]
experiments = ["ssp370"]
years = [2017, 2018]
"""
_MODEL = """\
import os, sys, time
import numpy as np

class Model:
    def predict(self, inputs):
        rsdt = inputs["rsdt"]
        scored = len(rsdt) == 24  # The trial run's batches are smaller.
{body}
        cosine = np.cos(np.radians(np.linspace(-78.75, 78.75, rsdt.shape[1])))[:, None]
        season = (rsdt - 200 - 200 * cosine) / 190
        return {{"tas": 255 + 45 * cosine + 10 * season + {warming}, "pr": 1 + 4 * cosine + season}}

def load(package_dir):
    return Model()
"""
HANGS = "time.sleep(600 * scored)"


def write_task(folder, *, hidden=True, grid=(8, 12)):
    card = write_monthly(folder, grid)
    card.write_text(f"hidden_targets = {str(hidden).lower()}\n{card.read_text()}{_SPLITS}")
    return card


def package(name="model", warming=0.0, body="pass", manifest="", files=None, task=TASK):
    """A zip's bytes. `body` runs in each call, where `scored` says if the data is the real one."""
    model = _MODEL.format(body=textwrap.indent(textwrap.dedent(body), " " * 8), warming=warming)
    toml = f'name = {json.dumps(name)}\ntask = "{task}"\n{manifest}\n'
    toml += '[model]\nframework = "python"\nentry = "model:load"\n'
    return zipped({"submission.toml": toml, "model.py": model, **(files or {})})


def zipped(files, compression=zipfile.ZIP_STORED):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", compression) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return out.getvalue()


def write_config(folder, card, top="", table='live_split = "public"'):
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "competition.toml"
    data = os.path.relpath(card.parent, folder)
    task = f'[[tasks]]\ntask = "{data}/task.toml"\ndata = "{data}"\n{table}\n'
    path.write_text(f'title = "Warming 101"\nthreads = 1\n{textwrap.dedent(top)}\n{task}')
    return path


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Server:
    """`emubench server run` in a home of its own. Leaving the block ends it."""

    def __init__(self, config, *arguments, database=None):
        self.config, self.arguments = config, arguments
        self.home, self.log = config.parent / "home", config.parent / "server.log"
        self.url = f"http://127.0.0.1:{free_port()}"
        self.variables = {"EMUBENCH_HOME": str(self.home), "EMUBENCH_DATABASE_URL": database or ""}
        self.process = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *exception):
        self.stop()

    def start(self, command=None):
        command = command or ["run", self.config, *self.arguments]
        command = ["server", *command, "--bind", self.url.removeprefix("http://")]
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "emubench", *map(str, command)],
                env=os.environ | self.variables,
                stdout=log,
                stderr=log,
            )
        try:
            eventually(self._answers)
        except BaseException:
            self.stop()
            raise
        return self

    def _answers(self):
        assert self.process.poll() is None, self.log.read_text()
        with suppress(requests.ConnectionError):
            return requests.get(f"{self.url}/api/v1/competition", allow_redirects=False).ok

    def stop(self, kill=False):
        """End the web process, and see that the scorer and the model go with it."""
        if self.process.poll() is None:
            children = psutil.Process(self.process.pid).children(recursive=True)
            self.process.kill() if kill else self.process.terminate()
            self.process.wait(60)
            eventually(lambda: not any(map(_alive, children)))

    def restart(self, old="", new=""):
        self.stop()
        self.config.write_text(self.config.read_text().replace(old, new))
        self.start()

    def scorer(self):
        """The scorer's process, if there is one just now."""
        return next(filter(_alive, psutil.Process(self.process.pid).children()), None)

    def model(self):
        """The model's process, if there is one just now."""
        for process in psutil.Process(self.process.pid).children(recursive=True):
            with suppress(psutil.Error):
                if any(word.endswith("runtime/__main__.py") for word in process.cmdline()):
                    return process
        return None

    def command(self, *arguments, variables=None, **options):
        return subprocess.run(
            [sys.executable, "-m", "emubench", *map(str, arguments)],
            env=os.environ | self.variables | (variables or {}),
            capture_output=True,
            text=True,
            **options,
        )

    def python(self, code):
        """Run code beside the server, with Django set up. Returns the JSON that it prints."""
        start = "import json\nfrom emubench_server.db.connecting import connect\nconnect()\n"
        start += "from emubench_server.db.models import *\n"
        done = subprocess.run(
            [sys.executable, "-c", start + textwrap.dedent(code)],
            env=os.environ | self.variables,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout or "null")

    def add_teams(self, *names):
        """A client for each of these teams of one. `organiser` is one."""
        tokens = self.python(f"""
            from emubench_server import accounts
            users = [accounts.add_user(n, None, organiser=n == "organiser") for n in {names}]
            print(json.dumps([accounts.issue_token(user, "test") for user in users]))
        """)
        return [Client(self, name, token) for name, token in zip(names, tokens, strict=True)]

    def rows(self, task=TASK):
        return requests.get(f"{self.url}/api/v1/boards/{task}").json()["rows"]

    def files(self):
        """What lies among the uploads, accepted or not."""
        folders = (self.home / "server" / name for name in ("uploads", "incoming"))
        return {file.name for folder in folders for file in folder.glob("*")}


def _alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class Client:
    """One user: their token for the API, and after `sign_in` their cookies for the pages."""

    def __init__(self, server, name="", token=""):
        self.server, self.name, self.token = server, name, token
        self.cookies = requests.cookies.RequestsCookieJar()

    def ask(self, method, path, **options):
        headers = {"Authorization": f"Bearer {self.token}"} if self.token else {}
        if method == "POST" and not path.startswith("/api/"):
            if "emubench_csrf" not in self.cookies:
                self.get("/login")
            headers["X-CSRFToken"] = self.cookies["emubench_csrf"]
        headers |= options.pop("headers", {})
        answer = requests.request(
            method,
            self.server.url + path,
            headers=headers,
            cookies=self.cookies,
            allow_redirects=False,
            timeout=200,
            **options,
        )
        self.cookies.update(answer.cookies)
        return answer

    def get(self, path, **options):
        return self.ask("GET", path, **options)

    def post(self, path, **form):
        return self.ask("POST", path, data=form)

    def sign_in(self):
        assert self.post("/login", name=self.name, password=self.token).status_code == 302
        return self

    def upload(self, content, filename="entry.zip", **form):
        files = {"file": (filename, content)}
        return self.ask("POST", "/api/v1/submissions", files=files, data=form)

    def submit(self, content, filename="entry.zip", **form):
        answer = self.upload(content, filename, **form)
        assert answer.status_code == 202, answer.text
        return answer.json()["id"]

    def entry(self, identifier):
        return self.get(f"/api/v1/submissions/{identifier}").json()

    def act(self, identifier, action):
        return self.post(f"/api/v1/submissions/{identifier}/{action}")

    def wait(self, identifier):
        def ended():
            time.sleep(0.1)
            entry = self.entry(identifier)
            return entry if entry["status"] not in ("queued", "running") else None

        return eventually(ended, 200)

    def result(self, content, filename="entry.zip", **form):
        return self.wait(self.submit(content, filename, **form))

    def wait_until_predicting(self, identifier):
        eventually(lambda: "Scoring" in self.entry(identifier).get("progress", {}).get("stage", ""))

    def left(self):
        return self.get("/api/v1/account").json()["submissions_left"]

    def tick(self, table, action, names):
        """Tick the rows with these names in one of the organiser's tables, and run an action."""
        path = f"/organiser/tables/competition/{table}/"
        boxes = re.findall(r'value="(\w+)"[^>]+ for an action - ([^"]+)"', self.get(path).text)
        chosen = [key for key, name in boxes if name in names]
        assert chosen
        return self.post(path, action=action, _selected_action=chosen)


@contextmanager
def holding_the_scorer(team):
    """Keep the scorer busy with a model that hangs, so that later uploads wait."""
    identifier = team.submit(package("hangs", body=HANGS))
    team.wait_until_predicting(identifier)
    try:
        yield identifier
    finally:
        team.act(identifier, "cancel")


@contextmanager
def running_postgres():
    """Yield the URL of a new PostgreSQL cluster on loopback, and a function that restarts it."""
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")) or [shutil.which("initdb")]
    if found[-1] is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("PostgreSQL is not installed")
    programs, port = Path(found[-1]).parent, free_port()
    user = "postgres" if os.geteuid() == 0 else None  # It refuses to run as root.
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def run(program, *arguments):
            command = [programs / program, "-D", "data", *arguments]
            subprocess.run(command, user=user, cwd=folder, check=True, capture_output=True)

        run("initdb", "--username=emubench", "--auth=trust", "--encoding=UTF8", "--no-sync")
        options = f"-p {port} -c listen_addresses=127.0.0.1 -c unix_socket_directories=''"
        run("pg_ctl", "start", "--wait", "--log=log", "-o", options)
        try:
            url = f"postgresql://emubench@127.0.0.1:{port}/postgres"
            yield url, lambda: run("pg_ctl", "restart", "--wait", "--log=log", "--mode=fast")
        finally:
            run("pg_ctl", "stop", "--mode=immediate")
