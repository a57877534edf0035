"""How scores are shown."""


def is_share(key: str) -> bool:
    return key.endswith(("top1", "top3", "/accuracy", "/exact_match", "/f1"))


def is_score(key: str) -> bool:
    return key.startswith(("test/", "validation/")) and not key.endswith("/count")
