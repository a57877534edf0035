"""Models that are named by their repository, against a stand-in for the Hub on loopback."""

import hashlib
import http.server
import json
import socket
import subprocess
import sys
import threading
from collections import Counter

import huggingface_hub
import pytest
import transformers

from pcn_dist import hub
from tests.support import pretrained
from tests.support.pretrained import arguments, tune
from tests.support.runs import REPOSITORY, refusal

NAME = "example/base"
COMMIT = "a" * 40


class Handler(http.server.BaseHTTPRequestHandler):
    """Serves the server's folder as the repository `NAME`."""

    def do_GET(self):
        path = self.path.partition("?")[0]
        self.server.requests.append(f"{self.command} {path}")
        files = {file.name: file.read_bytes() for file in self.server.folder.iterdir()}
        body = None
        if "/resolve/" in path:
            body = files.get(path.rpartition("/")[2])
        elif path.endswith(("/tree/main", f"/tree/{COMMIT}")):
            listed = [{"type": "file", "path": name, "size": len(data), "oid": COMMIT} for name, data in files.items()]
            body = json.dumps(listed).encode()
        elif path.startswith(f"/api/models/{NAME}") and "/tree/" not in path:
            body = json.dumps({"id": NAME, "sha": COMMIT, "siblings": [{"rfilename": name} for name in files]}).encode()

        status, headers = 404, {"X-Error-Code": "EntryNotFound"}
        if self.server.is_gated:
            status, headers, body = 401, {"X-Error-Code": "GatedRepo", "X-Error-Message": "Please log in."}, None
        elif body is not None:
            status, headers = 200, {"ETag": hashlib.sha1(body).hexdigest()}
        self.send_response(status)
        for key, value in (headers | {"X-Repo-Commit": COMMIT, "Content-Length": len(body or b"")}).items():
            self.send_header(key, str(value))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body or b"")

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    """The Hub of this process, whose cache is empty."""
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.folder, server.requests, server.is_gated = tmp_path / "published", [], False
    server.folder.mkdir()
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    point_at(server.server_port, monkeypatch)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", False)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_DISABLE_IMPLICIT_TOKEN", True)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_DISABLE_TELEMETRY", True)
    yield server
    server.shutdown()
    server.server_close()


def point_at(port, monkeypatch):
    endpoint = f"http://127.0.0.1:{port}"
    constants = huggingface_hub.constants
    template = constants.HUGGINGFACE_CO_URL_TEMPLATE.replace(constants.ENDPOINT, endpoint)
    monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
    monkeypatch.setattr(constants, "ENDPOINT", endpoint)
    monkeypatch.setattr(huggingface_hub.hf_api.api, "endpoint", endpoint)
    monkeypatch.setattr(transformers.utils.hub, "_hf_api", huggingface_hub.HfApi(endpoint))


@pytest.mark.parametrize("kind", ["text", "transformers' images", "timm"])
def test_a_model_that_was_fetched_needs_no_hub(tmp_path, server, kind):
    if kind == "text":
        pretrained.save_language_model(server.folder)
        source = pretrained.write_words(tmp_path / "words.txt")
    else:
        source = tmp_path / "photos"
        pretrained.write_photos(source, each=1)
    if kind == "timm":
        pretrained.save_timm_model(server.folder, input_size=(3, 32, 32))
    elif kind != "text":
        pretrained.save_image_model(server.folder, transformers.ViTImageProcessor(size={"height": 32, "width": 32}))
    tune(tmp_path, NAME, source, "data.workers=0")
    assert any(request.startswith("GET") and "model.safetensors" in request for request in server.requests)
    server.requests.clear()
    tune(tmp_path, NAME, source, "data.workers=0", f"run.dir={tmp_path}/job", f"data.cache={tmp_path}/other")
    assert server.requests == []


def test_a_tokenizer_is_fetched_though_the_cache_has_part_of_it(server):
    pretrained.save_language_model(server.folder)
    for file in ("config.json", "tokenizer_config.json"):
        huggingface_hub.hf_hub_download(NAME, file)
    assert hub.load_tokenizer(NAME).encode("riverb <end>") == [5, 3]


def test_a_fetch_that_was_cut_short_is_made_again(server):
    pretrained.save_tokenizer(server.folder)
    (server.folder / "chat_template.jinja").write_text("the template")

    def fetch_all_but_the_template():
        for file in ("tokenizer_config.json", "tokenizer.json"):
            huggingface_hub.hf_hub_download(NAME, file)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        hub.load(fetch_all_but_the_template, NAME, hub.TOKENIZER)
    assert hub.load_tokenizer(NAME).chat_template == "the template"


def test_of_several_processes_only_one_asks(tmp_path, server):
    (server.folder / "config.json").write_text("{}")
    script = f"""
import sys, huggingface_hub
from pcn_dist import hub
download = huggingface_hub.hf_hub_download
print(flush=True), sys.stdin.read()
hub.load(lambda: download("{NAME}", "config.json"), "{NAME}", hub.CONFIG)
"""
    environment = {"HF_ENDPOINT": huggingface_hub.constants.ENDPOINT, "HF_HOME": str(tmp_path / "home")}
    options = {"env": environment, "cwd": REPOSITORY, "stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    ranks = [subprocess.Popen([sys.executable, "-c", script], **options) for _ in range(3)]
    for rank in ranks:
        rank.stdout.readline()
    for rank in ranks:
        rank.stdin.close()
    assert [rank.wait() for rank in ranks] == [0, 0, 0]
    assert Counter(server.requests)[f"HEAD /{NAME}/resolve/main/config.json"] == 1


def test_a_silent_hub_is_given_up_after_one_timeout(tmp_path, server, monkeypatch):
    words = pretrained.write_words(tmp_path / "words.txt")
    with socket.create_server(("127.0.0.1", 0)) as silent:
        point_at(silent.getsockname()[1], monkeypatch)
        monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_ETAG_TIMEOUT", 0.1)
        message = refusal(*arguments(tmp_path, NAME, words))
    assert "does not answer" in message and "train.max_batches=0" in message


def test_a_gated_model_is_refused_with_the_hubs_reason(tmp_path, server):
    server.is_gated = True
    words = pretrained.write_words(tmp_path / "words.txt")
    assert "Please log in." in refusal(*arguments(tmp_path, NAME, words))
    base = pretrained.save_language_model(tmp_path / "base")
    assert "Please log in." in refusal(*arguments(tmp_path, base, words, f"data.tokenizer={NAME}"))
