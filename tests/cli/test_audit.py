import json

import pytest

from tests.support.runs import succeed, summary


def test_the_audit_exposes_the_papers_leak(paper_like):
    audit, scores = json.loads(succeed("audit", paper_like, "--json").out), summary(paper_like)
    assert audit["label_free_top1"] == pytest.approx(scores["test/top1"])
    assert audit["label_fed_top1"] == pytest.approx(scores["test/label_fed_top1"])
    assert min(audit[key] for key in ("label_fed_top1", "label_fed_noise_top1", "follows_wrong_label")) > 0.8
    assert audit["label_free_top1"] < 0.5
    text = succeed("audit", paper_like, "--samples", "50").out
    assert text.startswith("On 50 test samples") and "Verdict: The label leaks" in text.splitlines()[-1]


def test_a_model_that_reads_the_image_fails_on_noise(both_ways):
    audit = json.loads(succeed("audit", both_ways, "--json", "inference.test_steps=0").out)
    assert audit["label_fed_top1"] == audit["label_free_top1"] > 0.8
    assert audit["label_fed_noise_top1"] < 0.5 and audit["follows_wrong_label"] < 0.2
    assert "leaks" not in audit["verdict"]
