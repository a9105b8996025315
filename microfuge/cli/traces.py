"""The flags that say how to read a trace, which every command that reads one shares."""

import sys
from collections.abc import Callable, Mapping
from typing import Any

import click

from microfuge.cli.options import Command, option, together
from microfuge.core.traces import FORMATS, MAX_REQUESTS, TraceOptions


def trace_flags(requests: int | None = None) -> Callable[[Command], Command]:
    """`requests` is how many the command takes unless told."""
    return together(
        option(
            "--format",
            type=click.Choice(FORMATS, case_sensitive=False),
            metavar="NAME",
            help=f"Where a trace does not show it: {', '.join(FORMATS)}.",
        ),
        option(
            "--columns",
            metavar="NAMES",
            help="In place of a trace's header, such as time_ms,key,size; or which of its columns"
            " to use, such as time_ms=when,key=url.",
        ),
        option(
            "--requests",
            type=click.IntRange(1, MAX_REQUESTS),
            default=requests,
            metavar="N",
            help="Take only this many, from the start of a trace.",
        ),
    )


def trace_options(flags: Mapping[str, Any]) -> TraceOptions:
    """Collect the values of `trace_flags`."""
    return TraceOptions(flags["format"], flags["columns"], flags["requests"])


def tell(line: str) -> None:
    """Say how a trace was understood, apart from the results and above any progress bar."""
    print(line, file=sys.stderr)
