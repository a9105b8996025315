import sys

import click

from microfuge import __version__
from microfuge.cli.lazy import LazyGroup
from microfuge.core.errors import MicroFugeError

_COMMANDS = {
    "backup": "backup:backup",
    "bench": "bench.commands:bench",
    "cache": "cache:cache",
    "calibrate": "calibrate:calibrate",
    "check": "check:check",
    "cluster": "cluster:cluster",
    "controller": "controller:controller",
    "dataserver": "dataserver:dataserver",
    "demo": "bench.demo:demo",
    "plan": "plan.commands:plan",
    "restore": "backup:restore",
    "scheduler": "scheduler:scheduler",
    "serve": "serve:serve",
}


@click.group(
    cls=LazyGroup, lazy=_COMMANDS, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(__version__, prog_name="microfuge")
def microfuge() -> None:
    """memcached-compatible middleware that keeps reads on time when the store is busy."""


def main() -> None:
    """Run the command. What the user can put right is one line, not a traceback."""
    try:
        sys.exit(microfuge.main(prog_name="microfuge", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(error.exit_code)
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except MicroFugeError as error:
        _fail(str(error), 1)
    except click.Abort:
        sys.exit(130)


def _fail(message: str, exit_code: int) -> None:
    click.echo(f"microfuge: {' '.join(message.splitlines())}", err=True)
    sys.exit(exit_code)
