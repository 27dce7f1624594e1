"""What docker-compose.yml promises. No container engine is needed to read it."""

import re
import shlex
from pathlib import Path

import yaml

from tvpfit_cli.main import main

TEXT = (Path(__file__).parents[2] / "docker-compose.yml").read_text()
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
