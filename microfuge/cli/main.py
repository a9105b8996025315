import sys
from importlib import import_module

import click

from microfuge import __version__
from microfuge.core.errors import MicroFugeError

# A command's module is imported only when wanted, to keep servers small.
_COMMANDS = {
    "backup": "backup",
    "bench": "bench.commands",
    "cache": "cache",
    "calibrate": "calibrate",
    "check": "check",
    "cluster": "cluster",
    "controller": "controller",
    "dataserver": "dataserver",
    "demo": "bench.demo",
    "plan": "plan.commands",
    "restore": "backup",
    "scheduler": "scheduler",
    "serve": "serve",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module = import_module(f"microfuge.cli.{_COMMANDS[cmd_name]}")
        command: click.Command = getattr(module, cmd_name)
        return command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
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
