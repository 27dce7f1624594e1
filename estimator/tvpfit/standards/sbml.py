"""An SBML model as differential equations. A species stands for what it does in the file's own formulas."""

from os import PathLike
from pathlib import Path
from typing import Any

from tvpfit.errors import refusal, shorten
from tvpfit.model.parser import parse
from tvpfit.model.tree import evaluate
from tvpfit.standards.document import libsbml, read_document
from tvpfit.standards.mathml import Text, Translator, balance, number, product, quotient, unsupported
from tvpfit.standards.system import System, amount, names_in


def our_name(name: str) -> str:
    """`t` and `pi` have their own meaning here. Names that look like their replacements move along too."""
    return f"{name}_" if name.rstrip("_") in ("t", "pi") else name


class _Reader:
    def __init__(self, model: Any) -> None:
        self.model, self.system, self.sbml = model, System(), libsbml()
        functions = {function.getId(): function for function in model.getListOfFunctionDefinitions()}
        self.text = Translator(self.sbml, functions, our_name)

    def read(self) -> System:
        self._values()
        self._rules()
        self._events()
        self._reactions()
        self._check_volumes()
        if not self.system.equations:
            raise refusal(("file",), "the model has no reaction and no rate rule, so nothing changes; add one.")
        self._time_events()
        return self.system

    def _is_concentration(self, species: Any) -> bool:
        compartment = self.model.getCompartment(species.getCompartment())
        if compartment is None:
            raise refusal(("file",), f"the species '{shorten(species.getId())}' has no compartment; give it one.")
        return not species.getHasOnlySubstanceUnits() and compartment.getSpatialDimensionsAsDouble() != 0

    def _values(self) -> None:
        model, first = self.model, self.system.first
        for each in model.getListOfCompartments():
            first[our_name(each.getId())] = number(each.getSize() if each.isSetSize() else 1).text
        for each in model.getListOfParameters():
            first[our_name(each.getId())] = number(each.getValue()).text if each.isSetValue() else None
        for each in model.getListOfSpecies():
            volume, value = Text(our_name(each.getCompartment())), None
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
            name, text = (
                our_name(rule.getVariable()),
                self.text(rule.getMath(), f"the rule for '{shorten(rule.getVariable())}'").text,
            )
            if rule.isRate():
                self.system.equations[name] = text
            else:
                self.system.rules[name] = text
                self.system.first.pop(name, None)

    def _stoichiometry(self, reference: Any, where: str) -> Text:
        if reference.isSetStoichiometryMath():
            return self.text(reference.getStoichiometryMath().getMath(), where)
        given, name = reference.getStoichiometry(), our_name(reference.getId())
        if name in self.system.first or name in self.system.rules or name in self.system.equations:
            self.system.first.update(
                {} if name in self.system.rules else {name: self.system.first.get(name) or number(given).text}
            )
            return Text(name)
        return number((given if given == given else 1.0) / reference.getDenominator())

    def _rate(self, reaction: Any, where: str) -> Text:
        law, system, local = reaction.getKineticLaw(), self.system, dict[str, Text]()
        if reaction.isSetFast() and reaction.getFast():
            raise unsupported(f"{where} is marked fast", "Give it large rate constants instead.")
        for each in (law.getListOfLocalParameters() or law.getListOfParameters()) if law else ():
            name = f"{reaction.getId()}_{each.getId()}"
            while self.model.getElementBySId(name) or name in system.first:
                name += "_"
            local[each.getId()], system.first[name] = Text(name), number(each.getValue()).text
        system.rules[our_name(reaction.getId())] = self.text(law and law.getMath(), where, local).text
        return Text(our_name(reaction.getId()))

    def _reactions(self) -> None:
        model, system, flows = self.model, self.system, dict[str, list[tuple[int, Text]]]()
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
            name, volume = our_name(species.getId()), our_name(species.getCompartment())
            if species.getConstant() or model.getRuleByVariable(species.getId()):
                continue
            own = [] if species.getBoundaryCondition() else flows.get(species.getId(), [])
            factor = species.getConversionFactor() or model.getConversionFactor()
            own = [(1, product(Text(our_name(factor)), balance(own)))] if own and factor else own
            if self._is_concentration(species) and system.equations.get(volume, "0") != "0":
                own = [*own, (-1, Text(f"{name}*({system.equations[volume]})"))]
            if own or not species.getBoundaryCondition():
                diluted = own and self._is_concentration(species)
                system.equations[name] = (quotient(balance(own), Text(volume)) if diluted else balance(own)).text

    def _changes_with_time(self, name: str) -> bool:
        waiting, seen = [name], set[str]()
        while waiting:
            if (name := waiting.pop()) not in seen:
                seen.add(name)
                waiting += names_in(self.system.rules.get(name, "0"))
        return not seen.isdisjoint(("t", *self.system.equations))

    def _check_volumes(self) -> None:
        assigned = {name for event in self.system.events for name in event["set"]}
        for species in self.model.getListOfSpecies():
            volume = our_name(species.getCompartment())
            varies = volume in assigned or (volume in self.system.rules and self._changes_with_time(volume))
            if varies and self._is_concentration(species):
                what = f"an event or an assignment rule changes the compartment '{shorten(volume)}'"
                raise unsupported(what, "Give it a rate rule, or give its species as amounts.")

    def _events(self) -> None:
        """Their times are texts at first, as it is not yet known which names are states."""
        sbml = self.sbml
        for event in self.model.getListOfEvents():
            where = f"the event '{shorten(event.getId() or event.getName() or str(event.getLine()))}'"
            trigger: Any = event.getTrigger().getMath() if event.isSetTrigger() else None
            sides = [trigger.getChild(index) for index in range(trigger.getNumChildren())] if trigger else []
            clock = [side.getType() == sbml.AST_NAME_TIME for side in sides]
            rising = (
                (sbml.AST_RELATIONAL_GEQ, sbml.AST_RELATIONAL_GT)
                if clock[:1] == [True]
                else (sbml.AST_RELATIONAL_LEQ, sbml.AST_RELATIONAL_LT)
            )
            if sorted(clock) != [False, True] or trigger.getType() not in (*rising, sbml.AST_RELATIONAL_EQ):
                raise unsupported(
                    f"{where} is triggered by a state, or by more than a time", "Trigger it by time >= a number."
                )
            if event.isSetPriority() or (event.isSetDelay() and event.getUseValuesFromTriggerTime()):
                raise unsupported(f"{where} has a priority, or a delay with the values from before it")
            changes = {
                our_name(each.getVariable()): amount(self.text(each.getMath(), where).text)
                for each in event.getListOfEventAssignments()
            }
            for name in changes:
                self.system.equations.setdefault(name, "0")
            times = [self.text(sides[clock.index(False)], where).text]
            times += [self.text(event.getDelay().getMath(), where).text] if event.isSetDelay() else []
            at_once, ready = trigger.getType() != rising[1], not event.getTrigger().getInitialValue()
            self.system.events += [{"at": (where, times, at_once, ready), "set": changes}] * bool(changes)

    def _time_events(self) -> None:
        system, events = self.system, []
        for event in system.events:
            where, texts, at_once, ready = event["at"]
            if any(self._changes_with_time(name) for text in texts for name in names_in(text)):
                raise unsupported(f"{where} is triggered by a state", "Trigger it by time >= a number.")
            texts = [system.at_start(text, system.numbers) for text in texts]
            system.in_event_times.update(name for text in texts for name in names_in(text))
            trigger, *delay = (float(evaluate(parse(text), system.numbers)) for text in texts)
            # One whose trigger holds from before the start never fires.
            if ready or trigger > 0 or (trigger == 0 and not at_once):
                events.append({"at": max(trigger, 0) + sum(delay), "set": event["set"]})
                system.seen_at_once.update([events[-1]["at"]] * (at_once or bool(delay)))
        system.events = events


def read_sbml(content: bytes) -> System:
    document = read_document(content)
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
