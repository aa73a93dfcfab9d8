"""The application, and the arguments and options that its commands share."""

from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer(
    help="Find where a physical model is wrong, and which law should stand there. Start with: greybox demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

ModelFile = Annotated[Path, typer.Argument(metavar="MODEL", help="The model's TOML file.")]
DataFiles = Annotated[list[Path], typer.Argument(metavar="DATA...", help="Data files; a folder is one run.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON, alone on standard output.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Folder for report.html, result.json and model.toml.")]
Seed = Annotated[int, typer.Option(min=0, metavar="N", help="Seed of everything random.")]
Jobs = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        help="Processes for starts, candidates and replicates; -1 is every core. By default, idle cores help.",
    ),
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Do that work on this Dask cluster.")]
Robust = Annotated[bool, typer.Option("--robust", help="Use the outlier-resistant likelihood.")]
Conditions = Annotated[
    list[str] | None,
    typer.Option(
        metavar="C...",
        help="Columns constant within a run, expressions of them, poly(T,2), spline(T,4) or category(T).",
    ),
]
Vary = Annotated[list[str] | None, typer.Option(metavar="NAME...", help="Only these parameters follow the conditions.")]
Runs = Annotated[list[str] | None, typer.Option(metavar="LABEL...", help="Use only these runs.")]
Interactions = Annotated[bool, typer.Option("--interactions", help="Add the conditions' products in pairs.")]
ResultFolder = Annotated[Path, typer.Argument(metavar="RESULT", help="A folder that --out wrote, or a model file.")]
PlanFile = Annotated[Path, typer.Option("--plan", metavar="PLAN", help="A TOML file that says what the run may be.")]
Continue = Annotated[bool, typer.Option("--continue", help="Go on from where the fitted run ended.")]
Level = Annotated[float, typer.Option(metavar="P", help="The probability that a band should hold.")]
