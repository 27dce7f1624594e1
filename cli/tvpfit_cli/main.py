"""The `tvpfit` command. Each subcommand imports what it needs when it runs, so that `--help` answers at once."""

import click

from tvpfit.version import __version__
from tvpfit_cli.backup import backup
from tvpfit_cli.fit import fit
from tvpfit_cli.import_model import import_model
from tvpfit_cli.jobs import jobs
from tvpfit_cli.keys import keys
from tvpfit_cli.service import api, migrate, serve, worker
from tvpfit_cli.submit import submit


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="tvpfit")
def main() -> None:
    """Recover time-varying parameters of differential equations from noisy measurements."""


for command in (fit, submit, jobs, import_model, serve, api, worker, migrate, backup, keys):
    main.add_command(command)
