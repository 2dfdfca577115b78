"""OpenDSS itself as a black box: powers in, voltage magnitudes out.

The engine runs in a process of its own. It keeps a pointer to the environment from when it was
loaded, and follows it in each new thread that calls it, so once a variable has been set since, a
call from one of JAX's threads would crash the program.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
import warnings
import weakref
from typing import Any

import numpy as np

from dopf.errors import InputError, InputWarning
from dopf.grid import Network, validate
from dopf.grid.validation import check_powers
from dopf.pytree import Array

_WORKER = "import sys; sys.path[:] = sys.argv[1:]; import dopf.io.opendss.batches as b; b.serve()"


class OpenDSSSimulator:
    """Solves power flows with OpenDSS, with taps and switches as `read_network` finds them.

    ``simulator(load_p, load_q, p, q)`` gives what ``power_flow(simulator.network, p, q,
    load_p=load_p, load_q=load_q).vm`` gives, and a row of NaN where OpenDSS does not converge. The
    arguments are MW and Mvar, shaped (..., nodes). Any thread may call it; calls take turns.

    Args:
        source: The path of a ``.dss`` script, or the name of a built-in one.
        control_load: The share of the script's load at which its controls settle; by default 1.
    """

    network: Network  #: the circuit, as `read_network` gives it

    def __init__(
        self, source: str | os.PathLike[str], *, control_load: float | None = None
    ) -> None:
        from dopf.io.networks import network_path  # which imports this package

        path = network_path(source)
        if path.suffix.lower() != ".dss":
            raise InputError(f"{source}: OpenDSS can only simulate a .dss script")
        command = [sys.executable, "-c", _WORKER, *map(str, sys.path)]
        self._worker = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._stop = weakref.finalize(self, _stop, self._worker)
        self._lock = threading.Lock()
        network, messages = self._ask((path, control_load))
        self.network = validate(network, str(path))
        for message in messages:
            if isinstance(message, InputWarning):
                warnings.warn(message, stacklevel=2)

    def __call__(self, load_p: Array, load_q: Array, p: Array, q: Array) -> Array:
        """The voltage magnitudes in p.u., (..., nodes)."""
        given = {"load_p": load_p, "load_q": load_q, "p": p, "q": q}
        given = {name: np.asarray(power) for name, power in given.items()}
        check_powers(self.network, given)
        powers = np.stack(np.broadcast_arrays(*given.values()), axis=-2, dtype=float)
        sound = np.isfinite(powers).all(axis=(-2, -1))
        vm = np.full((*sound.shape, self.network.size), np.nan)
        vm[sound] = self._ask(powers[sound])
        return vm

    def close(self) -> None:
        """End the engine's process now, and not when the simulator is collected."""
        self._stop()

    def _ask(self, request: Any) -> Any:
        requests, answers = self._worker.stdin, self._worker.stdout
        assert requests is not None and answers is not None
        with self._lock:
            if not self._stop.alive:
                raise RuntimeError("the simulator is closed")
            try:
                pickle.dump(request, requests, pickle.HIGHEST_PROTOCOL)
                requests.flush()
                answer = pickle.load(answers)
            except BaseException as error:
                # After an interrupt, the next call would be given this one's answer.
                self.close()
                if isinstance(error, EOFError | OSError):
                    raise RuntimeError("the OpenDSS engine stopped") from error
                raise
        if isinstance(answer, InputError):
            self.close()
            raise answer
        return answer


def _stop(worker: "subprocess.Popen[bytes]") -> None:
    with contextlib.suppress(OSError), worker:
        worker.kill()
