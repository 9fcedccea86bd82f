"""The `helios` command."""

from importlib import import_module

import click

from helios.process.commands import run_command

# Each command's module is imported only when it is needed, so that commands start quickly.
_MODULES = {
    "demo": "demo",
    "init": "init",
    "serve": "serve",
    "load": "load",
    "sample": "remote",
    "watch": "remote",
    "status": "remote",
    "query": "remote",
    "model": "models",
    "reshard": "remote",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return (
            getattr(import_module(f"helios.cli.{_MODULES[cmd_name]}"), cmd_name)
            if cmd_name in _MODULES
            else None
        )


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="helios-graph")
def helios() -> None:
    """Fresh K-hop samples of a streaming graph, for online GNN inference."""


def main() -> None:
    run_command(helios)


if __name__ == "__main__":
    main()
