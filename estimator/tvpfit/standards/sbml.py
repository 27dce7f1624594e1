"""An SBML model as differential equations. A species stands for what it does in the file's own formulas."""

from os import PathLike
from pathlib import Path
from typing import Any

from tvpfit.errors import refusal, shorten
from tvpfit.spec.limits import Limits
from tvpfit.standards.document import libsbml, read_document
from tvpfit.standards.events import TimedEvent, read_event, schedule
from tvpfit.standards.mathml import Text, Translator, balance, number, product, quotient, unsupported
from tvpfit.standards.system import System


def our_name(name: str) -> str:
    """`t` and `pi` have their own meaning here. Names that look like their replacements move along too."""
    return f"{name}_" if name.rstrip("_") in ("t", "pi") else name


class _Reader:
    def __init__(self, model: Any) -> None:
        self.model = model
        self.system = System()
        self.sbml = libsbml()
        functions = {function.getId(): function for function in model.getListOfFunctionDefinitions()}
        self.text = Translator(self.sbml, functions, our_name)
        self.ids = {each.getId() for each in (*model.getListOfReactions(), *model.getListOfEvents())} | set(functions)

    def read(self) -> System:
        self._values()
        self._rules()
        events = self._events()
        self._reactions()
        self._check_volumes(events)
        if not self.system.equations:
            raise refusal(("file",), "the model has no reaction and no rate rule, so nothing changes; add one.")
        schedule(events, self.system)
        return self.system

    def _is_concentration(self, species: Any) -> bool:
        compartment = self.model.getCompartment(species.getCompartment())
        if compartment is None:
            raise refusal(("file",), f"the species '{shorten(species.getId())}' has no compartment; give it one.")
        return not species.getHasOnlySubstanceUnits() and compartment.getSpatialDimensionsAsDouble() != 0

    def _values(self) -> None:
        model = self.model
        first = self.system.first
        for each in model.getListOfCompartments():
            first[our_name(each.getId())] = number(each.getSize() if each.isSetSize() else 1).text
        for each in model.getListOfParameters():
            first[our_name(each.getId())] = number(each.getValue()).text if each.isSetValue() else None
        for each in model.getListOfSpecies():
            volume = Text(our_name(each.getCompartment()))
            value = None
            if each.isSetInitialAmount():
                value = number(each.getInitialAmount())
                value = quotient(value, volume) if self._is_concentration(each) and value.text != "0" else value
            elif each.isSetInitialConcentration():
                value = number(each.getInitialConcentration())
                value = value if self._is_concentration(each) else product(value, volume)
            first[our_name(each.getId())] = value.text if value else None
        for each in model.getListOfInitialAssignments():
            where = f"the initial assignment of '{shorten(each.getSymbol())}'"
            first[our_name(each.getSymbol())] = self.text(each.getMath(), where).text

    def _rules(self) -> None:
        for rule in self.model.getListOfRules():
            if rule.isAlgebraic():
                raise unsupported(
                    f"line {rule.getLine()} has an algebraic rule", "Solve it for one name, as an assignment rule."
                )
            name = our_name(rule.getVariable())
            text = self.text(rule.getMath(), f"the rule for '{shorten(rule.getVariable())}'").text
            if rule.isRate():
                self.system.equations[name] = text
            else:
                self.system.rules[name] = text
                self.system.first.pop(name, None)

    def _stoichiometry(self, reference: Any, where: str) -> Text:
        if reference.isSetStoichiometryMath():
            return self.text(reference.getStoichiometryMath().getMath(), where)
        given = reference.getStoichiometry()
        name = our_name(reference.getId())
        if name in self.system.first or name in self.system.rules or name in self.system.equations:
            self.system.first.update(
                {} if name in self.system.rules else {name: self.system.first.get(name) or number(given).text}
            )
            return Text(name)
        return number((given if given == given else 1.0) / reference.getDenominator())

    def _rate(self, reaction: Any, where: str) -> Text:
        law = reaction.getKineticLaw()
        system = self.system
        local = dict[str, Text]()
        if reaction.isSetFast() and reaction.getFast():
            raise unsupported(f"{where} is marked fast", "Give it large rate constants instead.")
        for each in (law.getListOfLocalParameters() or law.getListOfParameters()) if law else ():
            name = f"{reaction.getId()}_{each.getId()}"
            while name in self.ids or name in system.first or name in system.rules:
                name += "_"
            local[each.getId()] = Text(name)
            system.first[name] = number(each.getValue()).text
        system.rules[our_name(reaction.getId())] = self.text(law and law.getMath(), where, local).text
        return Text(our_name(reaction.getId()))

    def _reactions(self) -> None:
        model = self.model
        flows: dict[str, list[tuple[int, Text]]] = {}
        for reaction in model.getListOfReactions():
            rate = self._rate(reaction, where := f"the reaction '{shorten(reaction.getId())}'")
            for sign, references in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
                for each in references:
                    if model.getSpecies(each.getSpecies()) is None:
                        raise refusal(
                            ("file",), f"{where} has the unknown species '{shorten(each.getSpecies())}'; add it."
                        )
                    flows.setdefault(each.getSpecies(), []).append(
                        (sign, product(self._stoichiometry(each, where), rate))
                    )
        for species in model.getListOfSpecies():
            if not model.getRuleByVariable(species.getId()):
                self._balance(species, flows.get(species.getId(), []))

    def _balance(self, species: Any, flows: list[tuple[int, Text]]) -> None:
        """Reactions leave a constant or boundary species its amount, so a growing compartment dilutes even that."""
        system = self.system
        name = our_name(species.getId())
        volume = our_name(species.getCompartment())
        is_fixed = species.getConstant() or species.getBoundaryCondition()
        terms = [] if is_fixed else flows
        factor = species.getConversionFactor() or self.model.getConversionFactor()
        if terms and factor:
            terms = [(1, product(Text(our_name(factor)), balance(terms)))]
        growth = system.equations.get(volume, "0")
        if self._is_concentration(species) and growth != "0":
            terms = [*terms, (-1, Text(f"{name}*({growth})"))]

        if terms and self._is_concentration(species):
            system.equations[name] = quotient(balance(terms), Text(volume)).text
        elif terms or not is_fixed:
            system.equations[name] = balance(terms).text
        elif name not in system.equations:
            system.fixed_species.append(name)

    def _check_volumes(self, events: list[TimedEvent]) -> None:
        assigned = {name for event in events for name in event.changes}
        for species in self.model.getListOfSpecies():
            volume = our_name(species.getCompartment())
            varies = volume in assigned or (volume in self.system.rules and self.system.changes_with_time(volume))
            if varies and self._is_concentration(species):
                what = f"an event or an assignment rule changes the compartment '{shorten(volume)}'"
                raise unsupported(what, "Give it a rate rule, or give its species as amounts.")

    def _events(self) -> list[TimedEvent]:
        """Whatever an event sets is a state."""
        events = [read_event(event, self.text, our_name) for event in self.model.getListOfEvents()]
        for event in events:
            for name in event.changes:
                self.system.equations.setdefault(name, "0")
        return events


def _hold_to(limits: Limits, model: Any) -> None:
    """Counts that the request would have at least, taken before any formula is translated."""
    rules = model.getListOfRules()
    ruled = {rule.getVariable() for rule in rules}
    free = [each for each in model.getListOfSpecies() if not (each.getConstant() or each.getBoundaryCondition())]
    states = sum(each.getId() not in ruled for each in free) + sum(rule.isRate() for rule in rules)
    limits.hold("states", states, ("file",), "the model has that many states, so use a smaller one")
    formulas = model.getNumReactions() + sum(rule.isAssignment() for rule in rules)
    # Each is a definition or an output, and outputs count as states do.
    if formulas > limits.names + limits.states:
        limits.hold("names", formulas, ("file",), "the model has that many reactions and rules, so use a smaller one")


def read_sbml(content: bytes, limits: Limits | None = None) -> System:
    document = read_document(content)
    if limits:
        _hold_to(limits, document.getModel())
    return _Reader(document.getModel()).read()


def read_file(path: str | PathLike[str]) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise refusal(("file",), f"'{shorten(Path(path).name)}' cannot be read: {error.strerror}.") from None


def from_sbml(source: str | PathLike[str] | bytes) -> dict[str, Any]:
    """An SBML model, given by its path or its content, as a request that lacks only `observations`.

    Raises RequestError, with the name of the part, for anything that cannot be honoured.
    """
    return read_sbml(source if isinstance(source, bytes) else read_file(source)).request()
