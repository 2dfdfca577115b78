"""A record of what XLA compiles."""

import contextlib

import jax


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each program compiled within the block, on any thread."""
    compiled = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            compiled.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
