"""A stand-in for W&B's server on loopback, which keeps the history that clients upload."""

import gzip
import json
import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

_PROJECT = {"id": "p", "name": "p", "entity": {"id": "e", "name": "e"}}


class StandIn(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.history = {}  # by run, then by line
        self.streamed = []
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.environment = {"WANDB_BASE_URL": self.url, "WANDB_API_KEY": "0" * 40, "no_proxy": "127.0.0.1"}

    def __enter__(self):
        threading.Thread(target=self.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def rows(self):
        (lines,) = self.history.values()
        return [lines[number] for number in sorted(lines)]

    def sync(self, folder):
        """Runs the command that a job prints, and returns the history."""
        command = [sys.executable, "-m", "wandb", "sync", *sorted(folder.glob("wandb/offline-run-*"))]
        environment = os.environ | self.environment | {"WANDB_MODE": "offline"}
        result = subprocess.run(
            command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=120
        )
        assert result.returncode == 0 and "ERROR" not in result.stderr, result.stderr
        return self.rows()


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_HEAD(self):
        self.send_response(200)
        self.end_headers()

    def do_PUT(self):
        self._body()
        self._answer({})

    def do_POST(self):
        raw = self._body()
        request = json.loads(gzip.decompress(raw) if raw[:2] == b"\x1f\x8b" else raw or "{}")
        if not self.path.endswith("file_stream"):
            return self._answer(
                {"data": self._data(request.get("query", ""), (request.get("variables") or {}).get("name"))}
            )
        self.server.streamed.append(request)
        if chunk := request.get("files", {}).get("wandb-history.jsonl"):
            lines = self.server.history.setdefault(self.path.split("/")[-2], {})
            lines.update(enumerate(map(json.loads, chunk["content"]), chunk["offset"]))
        return self._answer({"exitcode": None, "limits": {}})

    def _data(self, query, name):
        if "upsertBucket" in query:
            return {
                "upsertBucket": {"bucket": {"id": "b", "name": name or "r", "displayName": "r", "project": _PROJECT}}
            }
        if "RunResumeStatus" in query:
            lines = self.server.history.get(name)
            held = lines and {
                **{"id": "b", "name": name, "historyLineCount": len(lines), "eventsLineCount": 0, "logLineCount": 0},
                **{"historyTail": json.dumps([json.dumps(lines[max(lines)])]), "eventsTail": "[]", "config": "{}"},
                **{"summaryMetrics": "{}", "tags": [], "wandbConfig": '{"t": 1}'},
            }
            return {"model": _PROJECT | {"bucket": held}}
        if "createRunFiles" in query:
            return {"createRunFiles": {"runID": "b", "uploadHeaders": [], "files": []}}
        return {"viewer": {"id": "u", "entity": "e", "username": "u"}, "serverInfo": {"features": []}}

    def _body(self):
        return self.rfile.read(int(self.headers.get("Content-Length", 0)))

    def _answer(self, value):
        text = json.dumps(value).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(text)))
        self.end_headers()
        self.wfile.write(text)
