"""`tvpfit import`: an SBML model or a PEtab problem as a request."""

from pathlib import Path

import click


@click.command("import")
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--nominal", is_flag=True, help="For PEtab: give every parameter its nominal value, and estimate none.")
def import_model(file: Path, nominal: bool) -> None:
    """Print an SBML model, or a PEtab problem's YAML file, as a request in YAML."""
    import tvpfit
    from tvpfit_cli.job_command import REFUSED, say
    from tvpfit_cli.spec_file import spec_text

    try:
        is_petab = file.suffix.lower() in (".yaml", ".yml")
        request = tvpfit.from_petab(file, estimate=not nominal) if is_petab else tvpfit.from_sbml(file)
    except tvpfit.RequestError as error:
        say(f"Error: {error}", err=True, colour="red")
        raise SystemExit(REFUSED) from None
    click.echo(spec_text(request), nl=False)
