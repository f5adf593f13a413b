"""Which programs a block compiles, and how many it runs."""

import contextlib
import gzip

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


def compiled_calls(job, folder):
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with jax.profiler.trace(folder, profiler_options=options):
        job()
    (trace,) = folder.rglob("*.trace.json.gz")
    return gzip.decompress(trace.read_bytes()).count(b'Executable::ExecutePrepare"')
