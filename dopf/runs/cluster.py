"""JAX as a run needs it: in float64, and on the devices and hosts that its config names."""

import contextlib
from collections.abc import Iterator

import jax

from dopf import parallel
from dopf.errors import InputError
from dopf.methods.settings import Parallel
from dopf.startup import spare_a_thread

#: Processes finish together. So one that has waited this many seconds at its exit has failed
#: alone, and its going ends the others.
_PATIENCE = 30


@contextlib.contextmanager
def runtime(settings: Parallel) -> Iterator[None]:
    _start(settings)
    shard = settings.shard or settings.cpu_devices or settings.coordinator
    # `jax.enable_x64` would reach neither the worker threads nor host callbacks.
    before = jax.config.read("jax_enable_x64")
    jax.config.update("jax_enable_x64", True)
    try:
        with parallel.sharded() if shard or jax.process_count() > 1 else contextlib.nullcontext():
            yield
    finally:
        jax.config.update("jax_enable_x64", before)


def _start(settings: Parallel) -> None:
    """Both settings last for the whole process."""
    if settings.cpu_devices is not None:
        try:
            jax.config.update("jax_num_cpu_devices", settings.cpu_devices)
        except RuntimeError:
            raise InputError(
                "parallel.cpu_devices: JAX has started already; set it before any computation"
            ) from None
        spare_a_thread(settings.cpu_devices)
    if settings.coordinator is None or jax.distributed.is_initialized():
        return
    try:
        if settings.coordinator == "auto":
            jax.distributed.initialize(shutdown_timeout_seconds=_PATIENCE)
        else:
            jax.distributed.initialize(
                settings.coordinator,
                settings.processes,
                settings.process,
                cluster_detection_method="deactivate",
                coordinator_bind_address=settings.coordinator,
                shutdown_timeout_seconds=_PATIENCE,
            )
    except (RuntimeError, ValueError) as error:
        raise InputError(
            f"parallel.coordinator = '{settings.coordinator}': no cluster was joined: {error}"
        ) from None
