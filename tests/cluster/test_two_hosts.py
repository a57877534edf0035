"""Two nodes in network namespaces of their own, joined by one link. Each one's name resolves to loopback there."""

import os
import shutil
import subprocess
import sys

import pytest
from torch.testing import assert_close

from tests.support.processes import batches_logged, train_on, wait_until
from tests.support.runs import REPOSITORY, history, weights

ADDRESSES = {"first": "192.0.2.1", "second": "192.0.2.2"}  # set aside for examples, and seen only inside these two
TIMEOUT = 15


class Host:
    """Lives until its standard input closes."""

    def __init__(self, name, folder):
        others = "".join(f"{address} {other}\n" for other, address in ADDRESSES.items() if other != name)
        (hosts := folder / f"hosts-{name}").write_text(f"127.0.0.1 localhost\n127.0.1.1 {name}\n{others}")
        script = f"hostname {name} && mount --bind {hosts} /etc/hosts && ip link set lo up && echo ready && exec cat"
        command = ["unshare", "--net", "--uts", "--mount", "sh", "-c", script]
        self.name, self.process = (
            name,
            subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True),
        )
        assert self.process.stdout.readline() == "ready\n"
        self.enter = ["nsenter", "--target", str(self.process.pid), "--net", "--uts", "--mount", f"--wd={REPOSITORY}"]

    def run(self, script):
        subprocess.run([*self.enter, "sh", "-ec", script], check=True)

    def launch(self, *arguments):
        launcher = [
            sys.executable,
            "-m",
            "accelerate.commands.launch",
            "--config_file",
            "launch/multi_node.yaml",
            "--num_processes",
            "2",
        ]
        launcher += ["--machine_rank", str(list(ADDRESSES).index(self.name)), "--main_process_ip", "first"]
        command = [*self.enter, *launcher, "-m", "pcn_dist", "train", "digits", *arguments]
        return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


@pytest.fixture
def hosts(tmp_path):
    if (
        os.geteuid() != 0
        or not shutil.which("ip")
        or subprocess.run(["unshare", "--net", "--mount", "true"]).returncode
    ):
        pytest.skip("two hosts need root, iproute2 and the right to make namespaces")
    first, second = (Host(name, tmp_path) for name in ADDRESSES)
    with first.process, second.process:
        first.run(f"ip link add wire type veth peer name wire netns {second.process.pid}")
        for host in (first, second):
            host.run(f"ip addr add {ADDRESSES[host.name]}/24 dev wire; ip link set wire up")
        yield first, second


def test_a_job_across_two_hosts_fails_when_their_link_is_cut_and_resumes_to_the_same_bits(hosts, tmp_path):
    overrides = ["train.epochs=10", "train.evaluate_every=0", "checkpoint.every=10"]
    arguments, jobs = [*overrides, f"run.dir={tmp_path}/run", f"run.timeout={TIMEOUT}"], []
    try:
        jobs += [host.launch(*arguments) for host in hosts]
        wait_until(lambda: batches_logged(tmp_path / "run") > 25 or any(job.poll() is not None for job in jobs))
        hosts[1].run("ip link set wire down")
        outputs = [job.communicate(timeout=TIMEOUT + 45)[0] for job in jobs]
        assert all(f"hung for longer than run.timeout ({TIMEOUT} s)" in output for output in outputs), outputs
        assert all(job.returncode for job in jobs)
        hosts[1].run("ip link set wire up")
        jobs += [host.launch(*arguments) for host in hosts]
        outputs = [job.communicate(timeout=300)[0] for job in jobs[2:]]
        assert [job.returncode for job in jobs[2:]] == [0, 0] and "Resuming from batch" in outputs[0], outputs
    finally:
        for job in jobs:
            job.terminate()
    train_on(2, tmp_path / "whole", *overrides)
    assert_close(weights(tmp_path / "run"), weights(tmp_path / "whole"), rtol=0, atol=0)
    assert history(tmp_path / "run") == history(tmp_path / "whole")
