"""torchvision's data sets, from a mirror on loopback."""

import gzip
import hashlib
import http.server
import socket
import threading
from functools import partial

import pytest
from torchvision import datasets

from tests.support.data import idx_files
from tests.support.processes import train_on
from tests.support.runs import digit_arrays, refusal, summary

FILES = {f"{name}.gz": gzip.compress(content, mtime=0) for name, content in idx_files(digit_arrays(30, 10)).items()}


class Mirror(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        self.send_response(200)
        self.end_headers()
        self.wfile.write(FILES[self.path[1:]])

    def do_HEAD(self):
        self.send_response(200)
        self.end_headers()

    def log_message(self, *_):
        pass


def use_mirror(port):
    datasets.MNIST.mirrors = [f"http://127.0.0.1:{port}/"]
    datasets.MNIST.resources = [(name, hashlib.md5(content).hexdigest()) for name, content in FILES.items()]


def test_two_ranks_download_no_more_than_one(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), Mirror) as server:
        server.requests = []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        overrides = ["data.source=mnist", f"data.cache={tmp_path}/cache", "train.epochs=1"]
        mirror = partial(use_mirror, server.server_port)
        train_on(2, tmp_path / "run", *overrides, prepare=mirror)
        by_two_ranks, server.requests = server.requests, []
        train_on(1, tmp_path / "alone", *overrides, f"data.cache={tmp_path}/other", prepare=mirror)
        server.shutdown()
    assert by_two_ranks == server.requests and set(by_two_ranks) == {f"/{name}" for name in FILES}
    assert summary(tmp_path / "run")["test/count"] == 10


@pytest.mark.parametrize(
    ("source", "advice"), [("cifar10", "cifar.tgz on a machine"), ("fashion-mnist", "root/FashionMNIST/raw")]
)
def test_with_no_network_the_message_says_what_to_put_where(tmp_path, monkeypatch, source, advice):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{deaf.getsockname()[1]}/"
        monkeypatch.setattr(datasets.CIFAR10, "url", f"{url}cifar.tgz")
        monkeypatch.setattr(datasets.FashionMNIST, "mirrors", [url])
        message = refusal("train", "digits", f"data={{source: {source}, root: {tmp_path}/root}}", f"run.dir={tmp_path}")
    assert advice in message and f"{tmp_path}/root" in message
