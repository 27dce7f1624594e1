"""An SBML file's bytes as libsbml's document. libsbml is never given a path, nor any text that declares entities."""

import re
from importlib import import_module
from importlib.util import find_spec
from typing import Any
from xml.parsers import expat

from tvpfit.errors import refusal, shorten
from tvpfit.standards.mathml import unsupported

# libsbml reads by recursion, and a deeper file could crash the process.
_DEEPEST = 200
_DECLARATION = re.compile(r"\A\s*<\?xml[^>]*\?>")
# These draw or group a model, and change no number.
_HARMLESS = ("layout", "render", "groups", "l3v2extendedmath")


def libsbml() -> Any:
    try:
        return import_module("libsbml")
    except ImportError as error:
        if find_spec("libsbml") is None:
            problem = "reading SBML needs libsbml; install it with: pip install 'tvpfit[sbml]'"
        else:
            problem = (
                f"libsbml is installed, but cannot be loaded: {error}. "
                "Install the system library that it lacks; on Debian, libexpat.so.1 is in the package libexpat1."
            )
        raise refusal(("file",), problem) from None


def _checked_text(content: bytes) -> str:
    parser = expat.ParserCreate()
    depth = 0
    encodings = ["utf-8-sig"]

    def enter(*_: object) -> None:
        nonlocal depth
        if (depth := depth + 1) > _DEEPEST:
            raise refusal(("file",), f"its elements are nested over {_DEEPEST} deep; simplify the formulas.")

    def leave(_: str) -> None:
        nonlocal depth
        depth -= 1

    def refuse_entities(*_: object) -> None:
        raise refusal(("file",), "it has a DOCTYPE, which may declare entities, and SBML has none; remove it.")

    parser.StartElementHandler = enter
    parser.EndElementHandler = leave
    parser.StartDoctypeDeclHandler = refuse_entities
    parser.XmlDeclHandler = lambda _version, encoding, _alone: encodings.append(encoding or "utf-8")
    try:
        parser.Parse(content, True)
        text = content.decode("utf-16" if content.startswith((b"\xff\xfe", b"\xfe\xff")) else encodings[-1])
    except (expat.ExpatError, ValueError, LookupError) as error:
        raise refusal(("file",), f"this is not XML ({shorten(str(error))}); give an SBML file.") from None
    return '<?xml version="1.0" encoding="UTF-8"?>' + _DECLARATION.sub("", text.lstrip("\ufeff"))


def read_document(content: bytes) -> Any:
    sbml = libsbml()
    document = sbml.readSBMLFromString(_checked_text(content))
    for error in map(document.getError, range(document.getNumErrors())):
        if error.getSeverity() >= sbml.LIBSBML_SEV_ERROR:
            problem = " ".join(error.getShortMessage().split()).rstrip(".")
            raise refusal(("file",), f"line {error.getLine()} is not valid SBML: {problem}. Correct it.")
    if document.getModel() is None:
        raise refusal(("file",), "it holds no model; give an SBML file.")
    for package in (document.getPlugin(index).getPackageName() for index in range(document.getNumPlugins())):
        if package not in _HARMLESS:
            raise unsupported(f"the model uses the SBML package '{package}'", "Export it as plain SBML.")
    return document
