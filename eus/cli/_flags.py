"""Flags that several commands take, and the reading of their values."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from eus._errors import InputError
from eus.files import Reading


def flag(metavar: str, help: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=help, show_default=False)


def switch(name: str, help: str) -> Any:
    return typer.Option(name, help=help, show_default=False)


Seed = Annotated[int | None, flag("INT", "The seed. If none is given, one is made and shown.")]
Overwrite = Annotated[bool, switch("--overwrite", "Replace the output if it exists.")]
Scheduler = Annotated[str | None, flag("ADDRESS", "Run on this Dask cluster.")]


@dataclass(frozen=True)
class Group:
    """Flags that a command takes as one dict, which holds those that were given."""

    flags: tuple[tuple[str, Any], ...]  # each name with its annotation


_READING = tuple((x.name, Annotated[x.type, flag(**x.metadata)]) for x in fields(Reading))
ReadingFlags = Annotated[dict[str, Any], Group(_READING)]


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command as Typer must see it, with each group's flags in place of its parameter."""
    groups, parameters = {}, []
    for parameter in inspect.signature(command).parameters.values():
        group = getattr(parameter.annotation, "__metadata__", [None])[0]
        if not isinstance(group, Group):
            parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY))
            continue
        groups[parameter.name] = [name for name, _ in group.flags]
        for name, annotation in group.flags:
            default = False if get_args(annotation)[0] is bool else None
            parameters.append(
                inspect.Parameter(
                    name, parameter.KEYWORD_ONLY, default=default, annotation=annotation
                )
            )

    @wraps(command, assigned=("__name__", "__doc__"))
    def run(**arguments: Any) -> None:
        for parameter, names in groups.items():
            values = {name: arguments.pop(name) for name in names}
            arguments[parameter] = {
                name: x for name, x in values.items() if x is not None and x is not False
            }
        command(**arguments)

    vars(run)["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def number_or_text(text: str) -> int | float | str:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return text


def is_same_file(first: Path, second: Path) -> bool:
    return first.exists() and second.exists() and first.samefile(second)


def refuse_as_output(output: Path | None, *inputs: Path | None) -> None:
    for source in inputs:
        if output and source and is_same_file(output, source):
            raise InputError(f"{output} is an input too; write to another file")
