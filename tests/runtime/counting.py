"""Which programs a block compiles."""

import contextlib

import jax


@contextlib.contextmanager
def compilations():
    found = []

    def listen(event, *_, **details):
        if event.endswith("backend_compile_duration"):
            found.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
