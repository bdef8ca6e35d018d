"""Options that say where a study's tasks run."""

from typing import Annotated

from typer import Option

Workers = Annotated[
    int | None, Option(help="Local processes. Default: every core, for long work.", metavar="N")
]
Scheduler = Annotated[str | None, Option(help="Run on this Dask cluster instead.", metavar="ADDRESS")]
