"""What is chosen and worked out once per network, ahead of any flow."""

import functools
import warnings
from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp

from dopf.errors import InputError, InputWarning
from dopf.flow import admittance, linear, loops
from dopf.flow.ac import ACSolver
from dopf.flow.impedance import Impedance, factorise, no_load_voltage
from dopf.flow.operable import OwnPoint
from dopf.flow.refinement import (
    Refinement,
    needs_refinement,
    single_precision,
)
from dopf.flow.sweep import Sweep
from dopf.grid import Network, radial_tree
from dopf.grid.validation import check_is_network
from dopf.pytree import Array
from dopf.startup import check_xla_flags

Method = Literal["auto", "sweep", "zbus", "newton", "lindistflow", "linear", "dc"]


def _choose(network: Network, method: str) -> str:
    if method not in get_args(Method):
        raise InputError(f"unknown power-flow method '{method}'; use one of {get_args(Method)}")
    regulated, radial = len(network.regulated_nodes) > 0, radial_tree(network) is not None
    constant_power = network.load_models is None
    # With its generators as PQ buses, such a network would draw Z-bus to another solution.
    if (method == "auto" and regulated) or (method in ("auto", "zbus") and network._released):
        return "newton"
    if method == "auto":
        return "sweep" if radial and constant_power and loops.on_cpu() else "zbus"
    if regulated and method not in ("newton", "dc"):
        raise InputError(f"{network.name} has PV buses, which '{method}' cannot hold; use 'newton'")
    if method == "sweep" and not radial:
        raise InputError(f"{network.name} is meshed or multiphase, so 'sweep' cannot solve it")
    if method == "sweep" and not constant_power:
        raise InputError(
            f"{network.name} has voltage-dependent loads, which 'sweep' cannot solve; use 'zbus'"
        )
    return method


class Settings(NamedTuple):
    """What is settled before any tracing."""

    method: str
    tolerance: float
    fallback: bool
    refined: bool  #: whether float32 gets the help of float64

    @classmethod
    def of(
        cls, network: Network, method: str, tolerance: float | None, fallback: bool
    ) -> "Settings":
        check_is_network(network)
        check_xla_flags()
        default, least = (1e-5, 1e-6) if single_precision() else (1e-8, 1e-15)
        tolerance = default if tolerance is None else tolerance
        if not 0 < tolerance < 1:
            raise InputError(f"the tolerance must be between 0 and 1 p.u., not {tolerance}")
        if tolerance < least:
            warnings.warn(
                f"a tolerance of {tolerance:g} p.u. is below what {jnp.result_type(float)} "
                f"resolves, so {least:g} is used",
                InputWarning,
                stacklevel=3,
            )
        chosen, refined = _choose(network, method), needs_refinement(network)
        return cls(chosen, max(tolerance, least), fallback and chosen != "lindistflow", refined)


@functools.partial(jax.jit, static_argnums=1)
def prepare(network: Network, settings: Settings) -> tuple[ACSolver, linear.Expansion | None]:
    """The solver, and for ``"lindistflow"`` and ``"linear"`` the voltages they are built on."""
    method, tolerance, fallback, refined = settings
    fixed = jax.lax.stop_gradient(linear.lossless(network) if method == "dc" else network)
    tree = radial_tree(network) if method in ("sweep", "newton") else None
    from_file = method == "newton" and _has_own_point(network)

    def with_start(grid: Network, impedance: Any, no_load: Array) -> tuple[Any, Array]:
        if not from_file or grid.start_vm is None:
            return impedance, no_load
        start = admittance.phasor(grid.start_vm, grid.start_va)[:, None]
        return impedance, admittance.with_slack(grid, start)

    def factorised(grid: Network) -> tuple[Impedance, Array]:
        impedance = factorise(grid)
        return with_start(grid, impedance, no_load_voltage(grid, impedance))

    refinement = Refinement.of(fixed, factorised) if refined else None
    if refinement is not None:
        impedance, start = refinement.high
    elif tree is not None and len(tree.order):
        impedance, start = with_start(fixed, *Sweep.of(fixed, tree))
    else:
        impedance, start = factorised(fixed)
    iterating = None if method == "newton" else impedance
    released = from_file and network._released is not None
    own_point = OwnPoint.of(fixed, start, tolerance) if released else None
    solver = ACSolver(iterating, start, tolerance, fallback, from_file, refinement, own_point)
    if method not in ("lindistflow", "linear"):
        return solver, None
    return solver, linear.Expansion.of(network, solver, loaded=method == "linear")


def _has_own_point(network: Network) -> bool:
    """Whether the operable solution is found from the file's state, and not from no load."""
    controlled = len(network.regulated_nodes) > 0 or network._released is not None
    return controlled or (network.start_vm is not None and radial_tree(network) is None)
