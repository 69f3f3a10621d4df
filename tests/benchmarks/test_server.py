"""The server under a class's load, on loopback. The large upload takes 5 GB of scratch space.

The board is timed during the first half minute of the queue. With EMUBENCH_BENCH_WHOLE_QUEUE set,
that goes on until all 400 uploads are scored, which takes about a quarter of an hour.
"""

import os
import re
import threading
import time
import zipfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import numpy as np
import psutil
import pytest

from emubench_server.client.remote import Remote
from server.hosted import TASK, Client, Server, package, write_config, write_task

TEAMS, UPLOADS, EARLIER = 200, 400, 5000
WATCHED_SECONDS = float("inf") if os.environ.get("EMUBENCH_BENCH_WHOLE_QUEUE") else 30

# Only a team's best is ever read from MLflow, so its other submissions can share that run.
SEED = """
    from datetime import timedelta
    from emubench_server import results
    model = Submission.objects.filter(status="scored").first()
    result, rows = results.stored(model.run_id), []
    for number, user in enumerate(User.objects.filter(name__startswith="team")):
        metrics = {{key: value * (1.1 + number / 100) for key, value in result.metrics.items()}}
        copy = result.model_copy(update={{"id": new_id(), "metrics": metrics, "run_id": None}})
        run_id = results.store().add(copy).run_id
        for turn in range({each}):
            rows.append(Submission(
                team=user.team, user=user, received=model.received - timedelta(days=2),
                filename="entry.zip", suffix=".zip", stored_bytes=0, task=model.task,
                name=f"model {{turn}}", status="scored", run_id=run_id, board=model.board,
                live_score=metrics["public/score"] + turn, test_score=metrics["test/score"],
            ))
    with exclusively(changes_boards=True):
        Submission.objects.bulk_create(rows)
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("load")
    card = write_task(folder / "task", grid=(48, 72))
    with Server(write_config(folder, card, "daily_limit = 20")) as running:
        running.first, *running.teams = running.add_teams(
            "first", *(f"team {number}" for number in range(TEAMS))
        )
        assert running.first.result(package())["status"] == "scored"
        yield running


def cpu_seconds(process):
    return sum(process.cpu_times()[:4])


def test_a_warm_scorer(server):
    before = cpu_seconds(server.scorer())
    ids = [server.first.submit(package()) for _ in range(8)]
    ends = [datetime.fromisoformat(server.first.wait(each)["created"]).timestamp() for each in ids]
    cpu = (cpu_seconds(server.scorer()) - before) / len(ids)
    seconds = np.median(np.diff(ends))
    print(f"\nA warm scorer: {seconds:.2f} s from one result to the next ({cpu:.2f} s of CPU)")


def test_an_upload_of_one_gigabyte(server, tmp_path):
    file = tmp_path / "large.zip"
    file.write_bytes(package("large"))
    with zipfile.ZipFile(file, "a") as archive, archive.open("weights.bin", "w") as weights:
        for _ in range(1000):
            weights.write(bytes(10**6))
    processes = [psutil.Process(server.process.pid), server.scorer()]

    def memory():
        return sum(process.memory_info().rss for process in processes)

    samples, done = [memory()], threading.Event()

    def watch():
        while not done.wait(0.02):
            samples.append(memory())

    threading.Thread(target=watch, daemon=True).start()
    accepted = Remote(server.url, server.first.token).upload(file, {}, lambda _: None)
    assert server.first.wait(accepted["id"])["status"] == "scored"
    done.set()
    file.unlink()
    (server.home / "server" / "uploads" / f"{accepted['id']}.zip").unlink()
    print(f"\nUploading and scoring 1 GB adds {(max(samples) - samples[0]) / 1e6:.0f} MB of memory")


def test_a_class_uploads_at_once_onto_a_full_board(server):
    server.python(SEED.format(each=EARLIER // TEAMS))
    visitor = Client(server)
    board = "/" + re.search(r'href="(boards/[^"]+/index.html)"', visitor.get("/").text)[1]
    assert len(server.rows()) == TEAMS + 1

    content, together = package(), threading.Barrier(UPLOADS)

    def upload(number):
        together.wait()
        return server.teams[number % TEAMS].submit(content)

    started = time.monotonic()
    with ThreadPoolExecutor(UPLOADS) as pool:
        ids = list(pool.map(upload, range(UPLOADS)))
    print(f"\n{UPLOADS} simultaneous uploads were accepted in {time.monotonic() - started:.1f} s")

    def statuses():
        found = f"Submission.objects.filter(id__in={ids}).values_list('status', flat=True)"
        return Counter(server.python(f"print(json.dumps(list({found})))"))

    seconds = {path: [] for path in ("/", board, f"/api/v1/boards/{TASK}")}
    web = psutil.Process(server.process.pid)
    started, before = time.monotonic(), cpu_seconds(web)
    while time.monotonic() - started < WATCHED_SECONDS and statuses()["queued"]:
        until = time.monotonic() + 30
        while time.monotonic() < until:
            for path, times in seconds.items():
                answer = visitor.get(path)
                assert answer.ok
                times.append(answer.elapsed.total_seconds())
                time.sleep(0.03)
    counts = statuses()
    assert counts["queued"] + counts["running"] + counts["scored"] == UPLOADS
    assert {f"{each}.zip" for each in ids} <= server.files()
    print(f"With {EARLIER:,} earlier submissions, while {counts['scored']} more were scored:")
    for path, times in seconds.items():
        median, p95 = 1000 * np.percentile(times, [50, 95])
        print(f"  {path[:24]:<26} median {median:.0f} ms, 95th percentile {p95:.0f} ms")
    print(f"  The web process took {cpu_seconds(web) - before:.1f} s of CPU")
