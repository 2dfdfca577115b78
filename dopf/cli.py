"""The ``dopf`` command. Each command imports what it needs, so that ``--help`` starts at once."""

import json
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

import dopf
from dopf.errors import InputError, InputWarning, NoSolutionError
from dopf.startup import configure_jax

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
Network = Annotated[
    str, typer.Argument(help="A built-in name, matpower:NAME, simbench:NAME or a path.")
]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a key. Repeatable.")
]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="A new run folder [default: under runs/].")
]
Resume = Annotated[
    bool, typer.Option("--resume", help="Continue an interrupted run, or add methods to one.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def _version(wanted: bool) -> None:
    if wanted:
        print(f"dopf {dopf.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Print the version.")
    ] = False,
) -> None:
    """Learn optimal-power-flow policies. Exit status: 0 done, 2 bad input, 3 no solution."""


@app.command("list")
def list_builtin() -> None:
    """List the built-in configs, methods, networks and series."""
    from dopf.io.networks import builtin_networks
    from dopf.io.series import builtin_series
    from dopf.io.sessions import builtin_sessions
    from dopf.io.testbed import builtin_testbeds
    from dopf.methods.registry import list_methods
    from dopf.runs.config import builtin_configs

    print("configs")
    for name, path in builtin_configs().items():
        print(f"  {name:<23} {path.read_text('utf-8').splitlines()[0].removeprefix('# ')}")
    print("methods")
    for name, method in list_methods().items():
        print(f"  {name:<23} {(method.__doc__ or '').splitlines()[0]} Needs: {method.needs}.")
    print(f"  {'NAME-untrained':<23} A learned method at its initial weights.")
    print(f"  {'NAME-projected':<23} Any method behind the safety layer.")
    print(
        "\n  ".join(
            [
                "networks",
                *builtin_networks(),
                *builtin_testbeds(),
                "matpower:NAME    A case of the matpower extra.",
                "simbench:NAME    A grid of the simbench extra, with its profiles.",
            ]
        )
    )
    print("\n  ".join(["series", *builtin_series()]))
    print("\n  ".join(["charging sessions", *builtin_sessions()]))


@app.command()
def run(
    config: Annotated[str, typer.Argument(help="A built-in name, or a TOML file.")],
    settings: Settings = None,
    out: Out = None,
    resume: Resume = False,
) -> None:
    """Fit a config's methods, evaluate them, and write a report."""
    with dopf.show_progress():
        finished = dopf.run(config, _parse(settings), out=out, resume=resume)
    print(finished)


@app.command()
def compare(
    network: Network,
    methods: Annotated[
        str | None,
        typer.Option(metavar="A,B,C", help="From `dopf list` [default: those that are quick]."),
    ] = None,
    settings: Settings = None,
    out: Out = None,
    resume: Resume = False,
) -> None:
    """Compare methods on a network, in one table and a report."""
    from dopf.runs.compare import compared

    with dopf.show_progress():
        finished = compared(network, methods, _parse(settings), out, resume)
    print(finished)


@app.command()
def evaluate(
    run: Annotated[Path, typer.Argument(help="A finished run's folder.")],
    settings: Settings = None,
    out: Out = None,
) -> None:
    """Evaluate a finished run's policies on other data, without training."""
    with dopf.show_progress():
        finished = dopf.evaluate_run(run, _parse(settings), out=out)
    print(finished)


@app.command()
def export(
    run: Annotated[Path, typer.Argument(help="A finished run's folder.")],
    policy: Annotated[str, typer.Argument(help="One of its methods.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A new folder [default: in the run's].")
    ] = None,
) -> None:
    """Write a method's dispatch and inverter curves for OpenDSS."""
    print(*dopf.open_run(run).export(policy, out), sep="\n")


@app.command()
def flow(
    network: Network,
    method: Annotated[
        str, typer.Option(help="auto, sweep, zbus, newton, lindistflow, linear or dc.")
    ] = "auto",
    as_json: AsJson = False,
) -> None:
    """Solve a network's power flow."""
    from dopf.report.summaries import flow_summary
    from dopf.report.text import as_lines, as_table

    summary = flow_summary(network, method)
    if as_json:
        return _print_json(summary)
    nodes = zip(*(summary.pop(key) for key in ("node_names", "vm", "va")), strict=True)
    print(as_table([{"node": name, "vm (p.u.)": vm, "va (degrees)": va} for name, vm, va in nodes]))
    units = {"losses": "losses (MW)", "source_p": "source (MW)", "source_q": "source (Mvar)"}
    print("\n" + as_lines({units.get(key, key): value for key, value in summary.items()}))


@app.command()
def opf(
    network: Network,
    model: Annotated[str, typer.Option(help="ac, socp, lindistflow, linear or dc.")] = "ac",
    as_json: AsJson = False,
) -> None:
    """Solve a network's optimal power flow."""
    from dopf.report.text import as_lines, as_table

    summary = dopf.solve_opf(dopf.read_network(network), model).summary()
    if as_json:
        _print_json(summary)
    if summary["status"] != "optimal":
        raise NoSolutionError(f"{network}: {summary['message']}")
    if not as_json:
        tables = [as_table(rows) for key in ("nodes", "generators") if (rows := summary.pop(key))]
        del summary["unmet_limits"]
        print(*tables, as_lines(summary), sep="\n\n")


@app.command()
def inspect(
    file: Annotated[str, typer.Argument(help="A network, a series or charging sessions.")],
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="OPTION=VALUE", help="A table reader's option."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show what is read from a file, and what is assumed."""
    from dopf.report.summaries import file_summary
    from dopf.report.text import as_lines

    summary = file_summary(file, _parse(settings))
    _print_json(summary) if as_json else print(as_lines(summary))


def _parse(settings: list[str] | None) -> dict[str, Any]:
    from dopf.runs.config import parse_setting

    return dict(map(parse_setting, settings or ()))


def _print_json(summary: dict[str, Any]) -> None:
    print(json.dumps(summary, indent=2))


def main() -> None:
    configure_jax()
    usual = warnings.formatwarning

    def brief(message: Any, category: type[Warning], *where: Any) -> str:
        return (
            f"warning: {message}\n"
            if issubclass(category, InputWarning)
            else usual(message, category, *where)
        )

    warnings.formatwarning = brief  # type: ignore[assignment]
    try:
        app()
    except (InputError, NoSolutionError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 3)
