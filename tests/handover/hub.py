"""A stand-in for the Hugging Face hub on loopback, which serves folders as repositories."""

import hashlib
import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit


def _answer(path, repositories):
    """The commit and the body. `repositories` has the folder of each (id, revision)."""
    is_api, words = path.startswith("/api/"), path.removeprefix("/api/models").split("/", 5)[1:]
    name, (kind, asked, file) = "/".join(words[:2]), [*words[2:], "", "", ""][:3]
    for (repository, revision), folder in repositories.items():
        commit = hashlib.sha1(revision.encode()).hexdigest()
        if repository != name or (asked or "main") not in (revision, commit):
            continue
        files = {each.name: each.read_bytes() for each in folder.iterdir() if each.is_file()}
        if not is_api:
            return commit, files.get(file)
        if kind != "tree":
            return commit, json.dumps(
                {"id": name, "sha": commit, "siblings": [{"rfilename": n} for n in files]}
            ).encode()
        listing = [
            {"type": "file", "path": each, "size": len(content), "oid": hashlib.sha1(content).hexdigest()}
            for each, content in files.items()
        ]
        return commit, None if file else json.dumps(listing).encode()
    return "0" * 40, None


@contextmanager
def serving(repositories):
    """Gives the address."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            commit, body = _answer(unquote(urlsplit(self.path).path), repositories)
            self.send_response(404 if body is None else 200)
            self.send_header("X-Repo-Commit", commit)
            self.send_header("Content-Length", str(len(body or b"")))
            if body is None:
                self.send_header("X-Error-Code", "EntryNotFound")
            else:
                self.send_header("ETag", hashlib.sha1(body).hexdigest())
            self.end_headers()
            self.wfile.write((self.command == "GET" and body) or b"")

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
