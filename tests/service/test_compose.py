"""What docker-compose.yml and the Dockerfile promise. No container engine is needed to read them."""

import re
import shlex
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import yaml
from packaging.requirements import Requirement

from tvpfit_cli.main import main

ROOT = Path(__file__).parents[2]
TEXT = (ROOT / "docker-compose.yml").read_text()
SERVICES = yaml.safe_load(TEXT)["services"]


def test_only_the_api_is_published():
    assert [name for name, service in SERVICES.items() if "ports" in service] == ["api"]


def test_whatever_keeps_running_has_a_health_check():
    assert [name for name, service in SERVICES.items() if "healthcheck" not in service] == ["migrate"]
    _, _, command, *arguments = SERVICES["worker"]["healthcheck"]["test"]
    assert main.commands[command].make_context(command, arguments).params["check"]


def test_no_secret_has_a_default():
    secrets = re.findall(r"(?<!\$)\$\{(\w+_PASSWORD)(:\?)?", TEXT)
    assert set(secrets) == {("POSTGRES_PASSWORD", ":?"), ("REDIS_PASSWORD", ":?")}


def test_its_commands_are_ones_that_tvpfit_takes():
    for name in ("migrate", "api", "worker"):
        with_defaults = re.sub(r"\$\{\w+:-(.*?)}", r"\1", SERVICES[name]["command"])
        program, command, *arguments = shlex.split(with_defaults)
        assert (program, main.commands[command].make_context(command, arguments).info_name) == ("tvpfit", name)


def installed_with(requirements, extras=("",)):
    """The names of these distributions, and of all that they bring."""
    for requirement in map(Requirement, requirements or ()):
        if not requirement.marker or any(requirement.marker.evaluate({"extra": extra}) for extra in extras):
            found = metadata.distribution(requirement.name)
            yield found.name
            yield from installed_with(found.requires, ("", *requirement.extras))


def test_the_images_last_stage_imports_every_compiled_dependency():
    build, last = (ROOT / "Dockerfile").read_text().replace("\\\n", "").rsplit("FROM ", 1)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = re.search(r"'\.\[(.*)]'", build)[1].split(",")
    wanted = project["dependencies"] + [each for extra in extras for each in project["optional-dependencies"][extra]]
    compiled = {
        name for name in set(installed_with(wanted)) if any(file.suffix == ".so" for file in metadata.files(name))
    }
    assert {"python-libsbml", "llvmlite"} <= compiled

    statement = re.search(r'RUN python -c "(.*)"', last)[1]
    packages = [module.partition(".")[0] for module in re.findall(r"[\w.]+", statement)[1:]]
    owners = metadata.packages_distributions()
    assert compiled - {name for package in packages for name in owners.get(package, ())} == set()
    subprocess.run([sys.executable, "-c", statement], check=True)
    assert "libexpat1" in last
