"""A file server on loopback that misbehaves on request, for tests of downloads."""

import hashlib
import io
import tarfile
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, asked = self.server, self.headers.get("Range")
        server.requests.append((self.path, asked))
        server.agents.add(self.headers.get("User-Agent"))
        fault = server.faults.pop(0) if server.faults else None
        body = server.files.get(self.path[1:])
        if body is None or fault in ("403", "503"):
            return self.send_error(int(fault or 404))
        start = int(asked[6:-1]) if asked and server.ranges else 0
        if start and start >= len(body):
            return self.send_error(416)
        self.send_response(206 if start else 200)
        if start:
            self.send_header("Content-Range", f"bytes {start}-{len(body) - 1}/{len(body)}")
        if server.etags:
            self.send_header("ETag", hashlib.sha256(body).hexdigest())
        self.send_header("Content-Length", str(len(body) - start))
        self.end_headers()
        self.wfile.write(body[start:][:fault])

    def log_message(self, *arguments):
        pass


@contextmanager
def mirror(monkeypatch):
    """Serve `.files` as EMUBENCH_MIRROR. Each request uses up one of `.faults`: an HTTP status
    as text, or the number of bytes after which the connection drops."""
    server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
    server.files, server.faults, server.requests = {}, [], []
    server.agents = set()
    server.ranges = server.etags = True
    server.url = f"http://127.0.0.1:{server.server_port}"
    monkeypatch.setenv("EMUBENCH_MIRROR", server.url)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("emubench.tasks.download._PAUSES", (0, 0))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    try:
        yield server
    finally:
        server.shutdown()
        server.server_close()


def tar_of(members):
    """A .tar.gz of {name: bytes}. Text in place of bytes makes a symbolic link to it."""
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w:gz", compresslevel=1) as tar:
        for name, content in members.items():
            info = tarfile.TarInfo(name)
            if isinstance(content, str):
                info.type, info.linkname, content = tarfile.SYMTYPE, content, b""
            info.size = len(content)
            tar.addfile(info, io.BytesIO(content))
    return archive.getvalue()
