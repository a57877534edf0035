"""Long loops run a stretch at a time, so that compiling one costs the same however many steps there are."""

_STEPS = 10


def stretches(steps: int) -> list[int]:
    return [min(_STEPS, steps - done) for done in range(0, steps, _STEPS)]
