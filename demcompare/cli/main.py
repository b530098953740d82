"""The `demcompare` command. Its flags are made from the options of the public functions."""

import dataclasses
import gc
import inspect
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

from demcompare.catalogue.commands import commands
from demcompare.cli.running import execute, guarded, print_as_json
from demcompare.errors import InputError
from demcompare.options.fields import flags_of
from demcompare.options.flag import Command, Flag, flag_name
from demcompare.version import __version__

_PLACES = {"workers", "processes", "scheduler", "cluster"}
_OVERRIDING = ("output", "report", "resume", "dry_run", "chunk", "workers", "processes", "scheduler", "progress")


class _PlainHelp:
    """Typer would show <bool> beside --help."""

    def get_help_option(self, context: Any) -> Any:
        option = super().get_help_option(context)  # type: ignore[misc]
        option.metavar = " "
        return option


class _Group(_PlainHelp, typer.core.TyperGroup): ...


class _Command(_PlainHelp, typer.core.TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> Any:
        as_json = "--json" in args
        try:
            return super().parse_args(ctx, args)
        except Exception as error:
            # Typer words an error of usage itself, and does not export its class.
            if as_json and getattr(error, "exit_code", None) == 2 and (words := getattr(error, "format_message", None)):
                print_as_json(InputError(words(), code="bad-option"))
            raise


Json = Annotated[
    bool,
    typer.Option(
        "--json", metavar=" ", help="Print the result as JSON instead of the table.", rich_help_panel="Output"
    ),
]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"demcompare {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, metavar=" ", help="Print the version.")
    ] = False,
) -> None:
    """Holds the flags that come before a command."""


def _parameter(field: dataclasses.Field[Any], flag: Flag, command: Command) -> inspect.Parameter:
    """Values stay text here, so that they are checked by the same code as in Python and job files."""
    name, kind = field.name, inspect.Parameter.KEYWORD_ONLY
    if not field.kw_only:
        return inspect.Parameter(
            name,
            kind,
            annotation=Annotated[
                list[str] if flag.repeatable else str,
                typer.Argument(help=flag.help, metavar=flag.metavar or name.upper()),
            ],
            default=inspect.Parameter.empty if field.default is dataclasses.MISSING else None,
        )
    names = [flag_name(name), *(["-o"] if name == "output" else [])]
    value_type: type = list[str] if flag.repeatable else str
    if not flag.metavar:
        # Progress is off by default in Python, but on here.
        negatable = field.default is not False or name == "progress"
        names, value_type = [f"{flag_name(name)}/{flag_name(f'no_{name}')}" if negatable else flag_name(name)], bool
    shown = isinstance(field.default, str | float | int) and not isinstance(field.default, bool)
    text = f"{flag.help} Default: {field.default}." if shown else flag.help
    option = typer.Option(
        *names, help=text, metavar=flag.metavar or " ", rich_help_panel=flag.panel, show_default=False
    )
    # A dry run needs no output folder, so there it is asked for later.
    needs_output = command.needs_output and "dry_run" not in flags_of(command.options)
    required = (name == "output" and needs_output) or field.default is dataclasses.MISSING
    return inspect.Parameter(
        name, kind, annotation=Annotated[value_type, option], default=inspect.Parameter.empty if required else None
    )


def _shell(name: str, command: Command) -> Callable[..., None]:
    def shell(*, json: bool, **values: Any) -> None:
        given = {key: value for key, value in values.items() if value is not None}
        guarded(lambda: execute(name, given, as_json=json), as_json=json)

    listed = sorted(flags_of(command.options).values(), key=lambda option: _place_in_help(option[1].panel))
    return _with_parameters(shell, [_parameter(field, flag, command) for field, flag in listed if flag.on_command_line])


def _place_in_help(panel: str) -> int:
    return 2 if panel.endswith("metadata") else {"Output": 0, "Running": 3}.get(panel, 1)


def _with_parameters(shell: Callable[..., None], parameters: list[inspect.Parameter]) -> Callable[..., None]:
    parameters.append(inspect.Parameter("json", inspect.Parameter.KEYWORD_ONLY, annotation=Json, default=False))
    shell.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    shell.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return shell


def _job_shell() -> Callable[..., None]:
    """Takes the flags that say how and where a job runs, which then override its file."""

    def shell(*, job: str, json: bool, **flags: Any) -> None:
        def from_file() -> int:
            from demcompare.catalogue.job_file import read_job

            name, values = read_job(job)
            given = {key: value for key, value in flags.items() if value is not None}
            if given.keys() & _PLACES:
                values = {key: value for key, value in values.items() if key not in _PLACES}
            return execute(name, values | given, as_json=json)

        guarded(from_file, as_json=json)

    job = typer.Argument(metavar="JOB.toml", help="Its keys are the command's flags; paths are relative to it.")
    compare = commands()["compare"]
    known = flags_of(compare.options)
    parameters = [inspect.Parameter("job", inspect.Parameter.KEYWORD_ONLY, annotation=Annotated[str, job])]
    parameters += [_parameter(*known[name], compare) for name in _OVERRIDING]
    return _with_parameters(shell, parameters)


def application(only: str = "") -> typer.Typer:
    """With every command, or for a quicker start with the one that is named."""
    app = typer.Typer(
        cls=_Group,
        callback=_root,
        help="How accurate is a digital elevation model? Errors are the DEM minus the reference, in metres.",
        epilog=(
            "Exit status: 0 done, 2 bad input or usage, 3 done but not accepted, 1 anything else.\n\nExample: "
            "demcompare demo -o demo"
        ),
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for name, command in ({only: commands()[only]} if only in commands() else commands()).items():
        example = f"Example: demcompare {name} {command.example}"
        app.command(name, cls=_Command, help=command.summary, epilog=example)(_shell(name, command))
    if only not in commands():
        summary = "Run any command from a TOML job file. Flags override the file."
        app.command("run", cls=_Command, help=summary, epilog="Example: demcompare run job.toml --resume")(_job_shell())
    return app


def main() -> None:
    # Until the command's modules are loaded, there is no garbage to find.
    gc.disable()
    try:
        application(*sys.argv[1:2])(prog_name="demcompare")
    finally:
        # Spares Python a last search for garbage among all that was loaded.
        gc.freeze()
