"""A request from a JSON or YAML file."""

import json
import re
from collections import Counter
from pathlib import Path
from typing import Any, ClassVar

import yaml

from tvpfit.errors import refusal, shorten


class _Loader(yaml.SafeLoader):
    """YAML 1.2's plain values. In PyYAML's 1.1, 1e-6 is text, NO is false, 010 is 8 and 1:30 is 90."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        _once([(str(key.value), None) for key, _ in node.value])
        return {str(key): value for key, value in super().construct_mapping(node, deep).items()}


for _tag, _pattern in (
    ("null", r"~|null|Null|NULL|"),
    ("bool", r"true|True|TRUE|false|False|FALSE"),
    ("int", r"[-+]?(0|[1-9][0-9]{0,17})"),
    ("float", r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?"),
    ("merge", r"<<"),
):
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(rf"(?:{_pattern})\Z"), None)


def _once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in Counter(key for key, _ in pairs).most_common(1):
        if count > 1:
            raise ValueError(f"the key '{shorten(key)}' comes twice in one place; keep one")
    return dict(pairs)


def read_spec(path: Path) -> dict[str, Any]:
    content = path.read_bytes()
    try:
        if path.suffix.lower() == ".json":
            spec = json.loads(content, object_pairs_hook=_once)
        else:
            spec = yaml.load(content, _Loader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        place = f", line {mark.line + 1}, column {mark.column + 1}" if mark else ""
        raise refusal((), f"{path.name}{place}: this is not valid YAML: {error.problem}.") from None
    except (UnicodeError, yaml.YAMLError):
        raise refusal((), f"{path.name} is not text in UTF-8. SPEC is JSON or YAML, and comes before DATA.") from None
    except (ValueError, RecursionError) as error:
        raise refusal((), f"{path.name} cannot be read: {error}.") from None
    if not isinstance(spec, dict):
        raise refusal((), f"{path.name} is no request. SPEC holds keys such as 'model', and comes before DATA.")
    return spec


class _Dumper(yaml.SafeDumper):
    """Equations get a line each, while priors and columns stay compact."""

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_mapping(self, tag: str, mapping: Any, flow_style: bool | None = None) -> yaml.MappingNode:
        compact = mapping.keys() <= {"low", "high", "scale", "mean", "sd", "relative", "outliers", "drift"}
        return super().represent_mapping(tag, mapping, compact)


def spec_text(spec: dict[str, Any]) -> str:
    return yaml.dump(spec, Dumper=_Dumper, sort_keys=False, default_flow_style=None, width=118, allow_unicode=True)


def with_calibration(spec: dict[str, Any], path: Path | None) -> dict[str, Any]:
    if path is None:
        return spec
    try:
        return spec | {"calibration": json.loads(path.read_bytes())}
    except ValueError:
        raise refusal(("calibration",), f"{path.name} is not JSON; give the calibration.json of a fit.") from None
