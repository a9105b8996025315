"""Flags that stand for settings. A flag beats its variable, which beats the file."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import click
from click.core import ParameterSource

from microfuge.core.settings import Settings
from microfuge.core.settings.file import Override, load_settings

Command = TypeVar("Command", bound=Callable[..., Any])


class SettingOption(click.Option):
    def __init__(self, *args: Any, key: str, **options: Any) -> None:
        super().__init__(*args, **options)
        self.key = key


def setting(
    flag: str, key: str, metavar: str | None, help: str, **options: Any
) -> Callable[[Command], Command]:
    variable = "MICROFUGE_" + flag.removeprefix("--").upper().replace("-", "_")
    return click.option(
        flag,
        cls=SettingOption,
        key=key,
        envvar=variable,
        metavar=metavar,
        help=help,
        **options,
    )


def option(*names: str, help: str, **details: Any) -> Callable[[Command], Command]:
    return click.option(*names, help=help, show_default=True, **details)


def together(*options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def apply(command: Command) -> Command:
        for each in reversed(options):
            command = each(command)
        return command

    return apply


config_option = click.option(
    "--config",
    type=click.Path(path_type=Path),
    envvar="MICROFUGE_CONFIG",
    metavar="FILE",
    help="A TOML settings file.",
)
_admin_option = setting(
    "--admin", "admin.listen", "HOST:PORT", "Serve health, metrics and the live page there."
)
_log_option = setting("--log-format", "log.format", "plain|json", "Of the lines on standard error.")
memory_option = setting("--memory", "cache.memory", "SIZE", "Memory for items.  [default: 64MB]")
etcd_option = setting("--etcd", "cluster.etcd", "URL", "The cluster's etcd: http://HOST:PORT.")
deadline_option = setting(
    "--deadline",
    "tenants.*.deadline",
    "DURATION",
    "The deadline of reads that carry none and match no prefix rule, such as 50ms.",
)
scheduler_option = setting(
    "--scheduler",
    "scheduler.addresses",
    "HOST:PORT",
    "A standalone scheduler to share with other servers; may be repeated.",
    multiple=True,
)
shadow_option = setting(
    "--shadow",
    "tenants.*.shadow",
    None,
    "Reject nothing, and report what would be rejected.",
    is_flag=True,
    default=None,
)


def server_options(command: Command) -> Command:
    return config_option(_admin_option(_log_option(command)))


def listen_option(default: str) -> Callable[[Command], Command]:
    text = f"Where to listen, or unix:PATH; may be repeated.  [default: {default}]"
    return setting("--listen", "server.listen", "HOST:PORT", text, multiple=True)


def settings_from(context: click.Context, more: Iterable[Override] = ()) -> Settings:
    overrides = []
    for option in context.command.params:
        if isinstance(option, SettingOption) and context.params[option.name] not in (None, ()):
            from_variable = context.get_parameter_source(option.name) is ParameterSource.ENVIRONMENT
            source = str(option.envvar) if from_variable else option.opts[0]
            overrides.append(Override(source, option.key, context.params[option.name]))
    again, context.meta[__name__] = __name__ in context.meta, True
    return load_settings(context.params["config"], [*overrides, *more], again=again)
