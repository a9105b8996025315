import click

from microfuge.bench.scenarios.gateway.demo import Demo
from microfuge.cli.bench.common import run_to_end
from microfuge.cli.options import option
from microfuge.report.terminal import open_console


@click.command()
@option("--seconds", type=click.IntRange(4, 60), default=30, help="How long the comparison runs.")
def demo(seconds: int) -> None:
    """Watch plain LRU and MicroFuge take the same load, in under a minute."""
    run_to_end(Demo(open_console(), seconds).run)
