"""The commands, put together."""

from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from eus._version import __version__
from eus.cli._draw import draw
from eus.cli._estimate import estimate
from eus.cli._flags import with_groups
from eus.cli._handover import handover
from eus.cli._report import reported
from eus.cli._sparsify import sparsify
from eus.cli._verify import verify

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


class _Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Of a flag that is given twice, all but the last would be ignored."""
        given = self.make_parser(ctx).parse_args(list(args))[2]
        for option in given:
            if given.count(option) > 1 and not (
                option.multiple or getattr(option, "is_flag", False)
            ):
                ctx.fail(f"{option.opts[0]} is given twice; it takes one value")
        return super().parse_args(ctx, args)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"eus {__version__}")
        raise typer.Exit


@app.callback()
def eus(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Exact probability samples, from a frame file to an estimate.

    \b
    Example:
      eus draw schools.csv --n 300 --size students --seed 1 --output sample.csv
      eus estimate sample.csv --total meal_students
    """


for command in (draw, estimate, verify, handover, sparsify):
    app.command(cls=_Command)(with_groups(reported(command)))
