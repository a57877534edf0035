"""`inference.method: inversion`."""

import pytest

from pcn_dist import InputError
from pcn_dist.inference.config import InferenceConfig


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("multipliers", 1.0),
        ("order", "sweep"),
        ("temperature", 1.0),
        ("tolerance", 0.1),
        ("momentum", 0.5),
        ("optimizer", "nesterov"),
        ("optimizer", "secant"),
        ("rate", "auto"),
    ],
)
def test_a_key_of_gradient_descent_is_refused_by_name(key, value):
    with pytest.raises(InputError, match=rf"inference.method inversion .* takes no inference.{key}( {value})?\.$"):
        InferenceConfig(method="inversion", **{key: value})
