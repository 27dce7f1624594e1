"""Small SBML files, written here from parts."""

import libsbml


def math(formula):
    text = libsbml.writeMathMLToString(libsbml.parseL3Formula(formula))
    return text[text.index("<math") :]


def listed(kind, *items):
    return f"<listOf{kind}>{''.join(items)}</listOf{kind}>" * bool(items)


def species(name, start, *, as_amount=False, given="Concentration", boundary=False, constant=False):
    flags = f'hasOnlySubstanceUnits="{as_amount}" boundaryCondition="{boundary}" constant="{constant}"'
    flags = flags.replace("True", "true").replace("False", "false")
    return f'<species id="{name}" compartment="cell" initial{given}="{start}" {flags}/>'


def reaction(name, takes, gives, rate, local=None, fast="false"):
    def references(counts):
        return (f'<speciesReference species="{s}" stoichiometry="{n}" constant="true"/>' for s, n in counts.items())

    own = listed("LocalParameters", *(f'<localParameter id="{k}" value="{v}"/>' for k, v in (local or {}).items()))
    parts = listed("Reactants", *references(takes)) + listed("Products", *references(gives))
    law = f"<kineticLaw>{math(rate)}{own}</kineticLaw>"
    return f'<reaction id="{name}" reversible="false" fast="{fast}">{parts}{law}</reaction>'


def rule(kind, name, formula):
    variable = f' variable="{name}"' * bool(name)
    return f"<{kind}Rule{variable}>{math(formula)}</{kind}Rule>"


def event(trigger, name="wash", held_before="true", **changes):
    each = (f'<eventAssignment variable="{key}">{math(text)}</eventAssignment>' for key, text in changes.items())
    when = f'<trigger initialValue="{held_before}" persistent="true">{math(trigger)}</trigger>'
    return f'<event id="{name}" useValuesFromTriggerTime="true">{when}{listed("EventAssignments", *each)}</event>'


def sbml(*, kinds=(), parameters=None, reactions=(), rules=(), events=(), functions=None, initial=None, volume=2):
    parts = {
        "FunctionDefinitions": [
            f'<functionDefinition id="{k}">{math(v)}</functionDefinition>' for k, v in (functions or {}).items()
        ],
        "Compartments": [f'<compartment id="cell" size="{volume}" spatialDimensions="3" constant="false"/>'],
        "Species": kinds,
        "Parameters": [f'<parameter id="{k}" value="{v}" constant="false"/>' for k, v in (parameters or {}).items()],
        "InitialAssignments": [
            f'<initialAssignment symbol="{k}">{math(v)}</initialAssignment>' for k, v in (initial or {}).items()
        ],
        "Rules": rules,
        "Reactions": reactions,
        "Events": events,
    }
    model = "".join(listed(kind, *items) for kind, items in parts.items())
    space = "http://www.sbml.org/sbml/level3/version1/core"
    return f'<sbml xmlns="{space}" level="3" version="1"><model id="m">{model}</model></sbml>'.encode()


def turnover(**changes):
    """A' = supply − k A, from 3."""
    parts = {
        "kinds": [species("A", 3)],
        "parameters": {"supply": 1, "k": 0.5},
        "reactions": [reaction("make", {}, {"A": 1}, "cell*supply"), reaction("lose", {"A": 1}, {}, "cell*k*A")],
    }
    return sbml(**parts | changes)
