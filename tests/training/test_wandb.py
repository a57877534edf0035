"""Real W&B, offline."""

import socket
import ssl
import subprocess
from functools import partial

import pytest
import wandb
import yaml

from pcn_dist.training.experiment.config_files import config_for_training
from pcn_dist.training.stopping import Stopper
from pcn_dist.training.tracking.wandb_mode import choose_mode
from tests.support import hooks, wandb_log
from tests.support.processes import Job, train_on
from tests.support.runs import REPOSITORY, metrics, on_tiny, summary, train
from tests.support.wandb_server import StandIn


@pytest.fixture(autouse=True)
def fresh_wandb():
    yield
    wandb.teardown()


def test_an_offline_run_holds_what_was_logged(tmp_path, tiny, monkeypatch):
    monkeypatch.delenv("WANDB_MODE")  # with no key, `auto` is offline
    monkeypatch.setenv("SLURM_JOB_ID", "77")
    result = train(tmp_path, *on_tiny(tiny), "wandb.group=trial", report=True)
    (segment,) = wandb_log.segments(tmp_path)
    rows = wandb_log.rows(segment)
    figures = rows[-1]
    assert [{k: v for k, v in row.items() if not k.startswith(("_", "figures/"))} for row in rows] == metrics(tmp_path)
    assert {"test/top1", "energy/up0", "time/inference", "time/communication", "time/samples_per_second"} < set(
        rows[-1]
    )
    assert {"energy_by_epoch", "energy_by_batch", "confusion"} < {k.split("/")[-1].split(".")[0] for k in figures}
    run = next(wandb_log.records(segment, "run"))
    config = wandb_log.as_dict(run.config.update)
    assert run.run_group == "trial" and config["train"]["batch_size"] == 11
    assert config["job"]["slurm_job_id"] == "77" and {"nodes", "device", "version/torch"} < set(config["job"])
    assert f"wandb sync {tmp_path}/wandb/offline-run-*" in result.err


def test_two_ranks_and_a_resume_make_one_history(tmp_path, tiny):
    overrides = [*on_tiny(tiny), "wandb.mode=offline"]
    train_on(2, tmp_path, *overrides, prepare=partial(hooks.during_batch, 2, "stop file"))
    train_on(2, tmp_path, *overrides)
    segments = wandb_log.segments(tmp_path)
    assert len(segments) == 2 and len({next(wandb_log.records(path, "run")).run_id for path in segments}) == 1
    rows = [row for path in segments for row in wandb_log.rows(path) if "train/energy" in row]
    assert [row["batch"] for row in rows] == [1, 2, 3, 4, 5, 6]
    assert all(any(m.step_metric == "batch" for m in wandb_log.records(path, "metric")) for path in segments)


@pytest.mark.parametrize("fate", ["stop file", "SIGTERM", "SIGKILL"])
def test_after_any_end_the_server_holds_each_batch_once(tmp_path, tiny, fate):
    overrides = [*on_tiny(tiny), "train.epochs=4", "wandb.mode=offline", "checkpoint.every=3"]
    with Job(tmp_path, *overrides, ranks=1, prepare=partial(hooks.end_with_wandb_at, 8, fate)) as job:
        assert job.wait() == [-9 if fate == "SIGKILL" else 0], job.output
    with StandIn() as server:
        if fate == "SIGTERM":  # with no further job, and so also synced in two goes
            assert [row["batch"] for row in server.sync(tmp_path)] == list(range(1, summary(tmp_path)["batches"] + 1))
        train(tmp_path, *overrides)
        held = server.sync(tmp_path)
    assert [(row["batch"], row["train/energy"]) for row in held] == [
        (n + 1, row["train/energy"]) for n, row in enumerate(metrics(tmp_path))
    ]
    assert len(held) == 12


def test_a_job_that_is_online_sends_what_the_server_lacks(tmp_path, tiny, monkeypatch):
    train(tmp_path, *on_tiny(tiny), "wandb.mode=offline", "train.max_batches=2")
    with StandIn() as server:
        for name, value in server.environment.items():
            monkeypatch.setenv(name, value)
        for batches in (4, 6):
            wandb.teardown()
            train(tmp_path, *on_tiny(tiny), "wandb.mode=online", f"train.max_batches={batches}")
        wandb.teardown()
    assert [row["batch"] for row in server.rows()] == [1, 2, 3, 4, 5, 6] and not wandb_log.segments(tmp_path)


@pytest.mark.parametrize(
    ("settings", "variable", "login", "expected"),
    [
        ("", None, True, "online"),
        ("", None, False, "offline"),
        ("mode = offline", None, True, "offline"),
        ("", "dryrun", True, "offline"),
    ],
)
def test_wandbs_own_settings_decide_the_login_server_and_mode(
    tmp_path, monkeypatch, settings, variable, login, expected
):
    monkeypatch.delenv("WANDB_MODE")
    monkeypatch.chdir(tmp_path)
    for name, value in {"WANDB_CONFIG_DIR": tmp_path, "NETRC": tmp_path / "netrc", "no_proxy": "127.0.0.1"}.items():
        monkeypatch.setenv(name, str(value))
    if variable:
        monkeypatch.setenv("WANDB_MODE", variable)
    with StandIn() as server:
        (tmp_path / "settings").write_text(f"[default]\nbase_url = {server.url}\n{settings}")
        (tmp_path / "netrc").write_text(
            f"machine {server.url.removeprefix('http://')} login user password {'0' * 40}" * login
        )
        wandb.teardown()
        assert choose_mode("auto").name == expected


@pytest.mark.parametrize("variable", [None, "SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "WANDB_INSECURE_DISABLE_SSL"])
def test_a_private_certificate_is_trusted_as_wandb_trusts_it_or_else_named(tmp_path, monkeypatch, variable):
    key, site = tmp_path / "key.pem", tmp_path / "site.pem"
    make = f"openssl req -x509 -newkey rsa:2048 -nodes -keyout {key} -out {site} -subj /CN=127.0.0.1"
    subprocess.run([*make.split(), "-addext", "subjectAltName=IP:127.0.0.1"], check=True, capture_output=True)
    (context := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain(site, key)
    server = StandIn()
    server.socket = context.wrap_socket(server.socket, server_side=True)
    monkeypatch.delenv("SSL_CERT_FILE", raising=False)
    own = {variable: "true" if "INSECURE" in variable else str(site)} if variable else {}
    for name, value in (server.environment | own | {"WANDB_BASE_URL": server.url.replace("http", "https")}).items():
        monkeypatch.setenv(name, value)
    with server:
        wandb.teardown()
        mode = choose_mode("online")
    assert mode.name == "online" if variable else "SSL_CERT_FILE" in mode.reason


def test_a_sweeps_trial_that_is_stopped_is_handed_out_again_and_goes_on(tmp_path, tiny, monkeypatch):
    with StandIn() as server:
        for name, value in (server.environment | {"WANDB_SWEEP_ID": "sweep", "WANDB_RUN_ID": "trial"}).items():
            monkeypatch.setenv(name, value)
        wandb.teardown()
        with monkeypatch.context() as patch:
            patch.setattr(Stopper, "is_requested", True)
            train(tmp_path, *on_tiny(tiny), "wandb.mode=online")
        assert summary(tmp_path)["status"] == "stopped" and any(sent.get("preempting") for sent in server.streamed)
        wandb.teardown()
        train(tmp_path, *on_tiny(tiny), "wandb.mode=online")
        wandb.teardown()
    assert [sent["exitcode"] for sent in server.streamed if sent.get("complete")] == [1, 0]
    assert [row["batch"] for row in server.rows()] == [1, 2, 3, 4, 5, 6]


def test_a_server_that_never_answers_means_offline(tmp_path, tiny, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{silent.getsockname()[1]}")
        monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
        result = train(tmp_path, *on_tiny(tiny), "wandb.mode=online")
    assert "out of reach; logging offline" in result.err and len(wandb_log.segments(tmp_path)) == 1


@pytest.mark.parametrize("broken", ["wandb.init", "wandb.Run.log"])
def test_a_failure_of_wandb_never_stops_training(tmp_path, tiny, monkeypatch, broken):
    monkeypatch.setattr(broken, lambda *_, **__: 1 / 0)
    result = train(tmp_path, *on_tiny(tiny), "wandb.mode=offline")
    assert result.err.count("W&B failed") == 1 and summary(tmp_path)["status"] == "finished"


def test_the_sweep_file_gives_valid_configs_in_folders_of_their_own(monkeypatch):
    sweep = yaml.safe_load((REPOSITORY / "configs/sweeps/wandb.yaml").read_text())
    name, *fixed = sweep["command"][sweep["command"].index("train") + 1 : -1]
    chosen = {key: spec.get("max") or spec["values"][-1] for key, spec in sweep["parameters"].items()}
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep")
    monkeypatch.setenv("WANDB_RUN_ID", "abc")
    config = config_for_training(name, [*fixed, *(f"--{key}={value}" for key, value in chosen.items())])
    assert config.learning.rate == chosen["learning.rate"] and config.run.dir == "runs/digits-abc"
    assert config.data.validation and sweep["metric"]["name"].startswith("validation/")
