"""`microfuge plan admit` and `place`. The planner is imported late, since it needs an extra."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from microfuge.cli.options import option, together
from microfuge.cli.traces import tell, trace_flags, trace_options
from microfuge.core.errors import SettingsError
from microfuge.core.extras import require_extra
from microfuge.core.files import read_text
from microfuge.core.limits import REPACK_TRIES
from microfuge.core.units import parse_margin, parse_percentile
from microfuge.report.terminal import showing_progress

if TYPE_CHECKING:
    from microfuge.scheduler.planning.saved import Plan

_shared_options = together(
    click.argument("file", type=click.Path(path_type=Path)),
    option(
        "--method",
        type=click.Choice(["worst-case", "stochastic", "compact"]),
        help="PriorityMeister, SNC-Meister or WorkloadCompactor. By default: stochastic if a goal"
        " has a percentile, or else worst-case for one server and compact for more.",
    ),
    option("--percentile", type=parse_percentile, metavar="N", help="For goals that have none."),
    option(
        "--margin",
        type=parse_margin,
        default="0%",
        metavar="N%",
        help="Plan for this much more work than a trace shows, where the tenant sets no margin.",
    ),
    option(
        "--from",
        "earlier",
        type=click.Path(path_type=Path),
        metavar="JSON",
        help="Keep tenants where this earlier output of --json has them.",
    ),
    trace_flags(),
    option("--json", is_flag=True, help="Print JSON in place of the tables."),
    option("--html", type=click.Path(path_type=Path, dir_okay=False), help="Save a report."),
    option(
        "--settings",
        type=click.Path(path_type=Path, file_okay=False),
        help="Save each server's settings in this folder.",
    ),
)


@click.group()
def plan() -> None:
    """Work out from traces which tenants can share a server and meet their latency goals."""


@plan.command()
@_shared_options
def admit(**options: Any) -> None:
    """Offer FILE's tenants to one server, in order, and say which it can take."""
    _run(options, most_servers=1)


@plan.command()
@_shared_options
@option("--servers", type=click.IntRange(min=1), help="Refuse tenants that would need more.")
@option(
    "--search",
    type=click.Choice(["repack", "first-fit", "fast-first-fit"]),
    default="repack",
    help="repack is first fit, and then a search for fewer servers.",
)
@option(
    "--tries",
    type=click.IntRange(1, 10**6),
    default=REPACK_TRIES,
    help="Sets of tenants that repack may try.",
)
def place(servers: int | None, search: str, tries: int, **options: Any) -> None:
    """Put FILE's tenants on as few servers as it can."""
    fast, repack_tries = search == "fast-first-fit", tries if search == "repack" else 0
    _run(options, most_servers=servers, fast=fast, repack_tries=repack_tries)


def require_planner() -> None:
    require_extra("plan", "scipy")


def _run(options: dict[str, Any], **search: Any) -> None:
    require_planner()
    from microfuge.cli.plan.html import render_plan
    from microfuge.cli.plan.terminal import print_plan
    from microfuge.scheduler.planning.planner import Choices, make_plan
    from microfuge.scheduler.planning.saved import load_earlier

    html, folder, most = options["html"], options["settings"], search["most_servers"]
    if html and not (html.parent.is_dir() and os.access(html.parent, os.W_OK)):
        raise SettingsError(f"{html}: its folder is missing or cannot be written")
    earlier = load_earlier(options["earlier"]) if options["earlier"] else None
    if earlier and most and (used := sum(map(bool, earlier.servers))) > most:
        raise SettingsError(
            f"{options['earlier']} has {used} servers, and this plan may have {most}"
        )
    choices = Choices(
        options["method"],
        options["percentile"],
        options["margin"],
        earlier=earlier,
        traces=trace_options(options),
        **search,
    )
    with showing_progress() as progress:
        made = make_plan(options["file"], choices, progress, tell)
    if options["json"]:
        click.echo(made.as_json(), nl=False)
    else:
        print_plan(made)
    try:
        if html:
            html.write_text(render_plan(made, options["file"].name), "utf-8", "replace")
        if folder:
            _save_settings(made, folder)
    except OSError as error:
        raise SettingsError(f"{error.filename or html or folder}: {error.strerror}") from None


def _save_settings(made: "Plan", folder: Path) -> None:
    from microfuge.scheduler.planning.saved import SETTINGS_MARK

    texts = {folder / f"{name}.toml": made.settings(each) for name, each in made.named_servers()}
    for path in texts:
        if path.exists() and not read_text(path).startswith(SETTINGS_MARK):
            raise SettingsError(f"{path} is not from `microfuge plan`; no settings were saved")
    folder.mkdir(parents=True, exist_ok=True)
    for path, text in texts.items():
        # A running server may load the file at any moment.
        whole = path.with_suffix(".toml.new")
        whole.write_text(text, "utf-8")
        whole.replace(path)
    for path in sorted(set(folder.glob("server-*.toml")) - set(texts)):
        click.echo(f"warning: {path} is not part of this plan", err=True)
