"""Tables and progress in a terminal."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager

import rich.box
import rich.progress
import rich.table
from rich.console import Console

from microfuge.report.model import Report, Table

REDRAW_SECONDS = 0.5
PIPE_COLUMNS = 120


def open_console(*, stderr: bool = False) -> Console:
    """Names in a report come from the user, so nothing in them is taken for markup."""
    console = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = PIPE_COLUMNS
    return console


def rich_table(table: Table) -> rich.table.Table:
    drawn = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, collapse_padding=True)
    for number, name in enumerate(table.columns):
        drawn.add_column(name, justify="right" if number else "left", overflow="fold")
    for row in table.rows:
        drawn.add_row(*row)
    return drawn


def print_tables(report: Report, console: Console) -> None:
    for table in report.tables:
        console.print(f"\n{table.title}", style="bold")
        console.print(rich_table(table))
    if report.findings:
        console.print("\n" + "\n".join(report.findings), style="bold")


@asynccontextmanager
async def redrawing(redraw: Callable[[], object], seconds: float) -> AsyncIterator[None]:
    """Draw from the event loop. A thread would take the interpreter away for 5 ms at a time."""

    async def repeat() -> None:
        while True:
            redraw()
            await asyncio.sleep(seconds)

    task = asyncio.create_task(repeat())
    try:
        yield
    finally:
        task.cancel()


@contextmanager
def showing_progress(*, auto_refresh: bool = True) -> Iterator[Callable[[str, float], None]]:
    """Yield what takes a label and the share done. It shows if standard error is a terminal."""
    console = open_console(stderr=True)
    if not console.is_terminal:
        yield lambda *_: None
        return
    bar = rich.progress.Progress(
        rich.progress.BarColumn(24),
        rich.progress.TaskProgressColumn(),
        rich.progress.TimeElapsedColumn(),
        rich.progress.TextColumn("{task.description}", markup=False),
        console=console,
        auto_refresh=auto_refresh,
        transient=True,
    )
    task = bar.add_task("", total=1)
    with bar:
        yield lambda label, done: bar.update(
            task, description=label, completed=min(done, 0.99), refresh=not auto_refresh
        )


@asynccontextmanager
async def progress_bar(state: Callable[[], tuple[str, float]]) -> AsyncIterator[None]:
    """Keep a bar up to date with what `state` returns, without a thread."""
    with showing_progress(auto_refresh=False) as update:
        async with redrawing(lambda: update(*state()), REDRAW_SECONDS):
            yield
