"""Whether the rules are being traced into a graph. In a few places other operations then do better."""

from contextvars import ContextVar

TRACING = ContextVar("tracing", default=False)
is_tracing = TRACING.get
