// The form's row for each name of the model, and what each adds to the request.

import { element, refusal } from "./common.js";
import { SEVERAL, columnOf, fillColumn, listed } from "./measurements.js";
import { isObject, own } from "./patch.js";

const NUMBER = /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i;

/** The number in an input; undefined if it is empty and `needed` is not given. */
function number(input, field, needed) {
  const text = input.value.trim();
  if (!text && needed) throw refusal(field, needed);
  if (text && !(NUMBER.test(text) && isFinite(text))) {
    throw refusal(field, `'${text}' is not a number. Write it as 1.5 or 2e-3.`);
  }
  return text ? Number(text) : undefined;
}

/** The number or the expression in an input; undefined if it is empty. */
export function amount(input) {
  const text = input.value.trim();
  return NUMBER.test(text) ? Number(text) : text || undefined;
}

function ends(low, high, field) {
  const given = { low: number(low, field), high: number(high, field) };
  return given.low === undefined && given.high === undefined ? undefined : given;
}

export const inputsOf = (node) => Object.fromEntries([...node.querySelectorAll("[name]")].map((input) => [input.name, input]));
export const fromTemplate = (selector) => document.querySelector(selector).content.firstElementChild.cloneNode(true);

export function offerStates(select, states) {
  const chosen = select.value;
  select.replaceChildren(...states.map((name) => new Option(name, name, false, name === chosen)));
}

/** The heading among `reading.constants` that gives this name, if one does. */
function headingOfConstant(name, columns, reading) {
  const plain = (text) => String(text).replace(/[(\[].*|[\s_]/g, "").toLowerCase();
  const wanted = plain(own(columns, name) ?? name);
  return [reading?.constants ?? []].flat().find((heading) => plain(heading) === wanted);
}

class Row {
  constructor(template, name, fields, columns) {
    this.name = name;
    this.node = fromTemplate(template);
    this.node.dataset.field = fields.map((field) => `${field}.${name}`).join(" ");
    Object.assign(this.node, { role: "group", ariaLabel: name, onchange: () => this.refresh() });
    this.inputs = inputsOf(this.node);
    if (!this.inputs.column) return;
    this.inputs.column.dataset.column = name;
    fillColumn(this.inputs.column, own(columns, name));
  }

  describe(unit) {
    this.node.querySelector(".name").replaceChildren(this.name, " ", element("small", {}, unit ?? ""));
    this.inputs.unit.value ||= unit ?? "";
    this.refresh();
    return this.node;
  }

  /** The inputs that may hold an expression. */
  amounts() {
    return [];
  }

  /** Shows the inputs whose `data-if` names a condition that holds. */
  refresh() {
    const holding = this.conditions();
    for (const part of this.node.querySelectorAll("[data-if]")) {
      if (part.closest(".row") !== this.node) continue;
      part.hidden = !part.dataset.if.split(" ").some((condition) => holding.includes(condition));
    }
  }
}

function fillStart(inputs, start = "") {
  inputs.initial.value = start.mean ?? (start.low === undefined ? start : (start.low + start.high) / 2);
  inputs.spread.value = start.sd ?? (start.low === undefined ? "" : (start.high - start.low) / 2);
}

/** Its start value goes under `key`. */
function addState(request, name, inputs, key = name) {
  if (inputs.positive.checked) request.model.positive.push(name);
  if (inputs.counter.checked) {
    request.model.counters.push(name);
  } else {
    const sd = number(inputs.spread, `initial.${name}`);
    const needed = "Give the start value too, or leave both empty.";
    request.initial[key] = sd ? { mean: number(inputs.initial, `initial.${name}`, needed), sd } : amount(inputs.initial);
  }
}

export class MeasuredRow extends Row {
  constructor(name, isState, { model, initial, noise = {}, columns, exact }) {
    super("#state", name, ["columns", "observations", "initial", "noise.observation"], columns);
    this.isState = isState;
    this.inputs.positive.checked = model.positive.includes(name);
    this.inputs.counter.checked = model.counters.includes(name);
    const stated = own(noise.observation, name) ?? {};
    const how = isObject(stated) ? stated : { sd: stated };
    const floored = how.relative !== undefined && how.sd !== undefined;
    this.inputs.relative.checked = how.relative !== undefined && !floored;
    this.inputs.share.value = floored ? how.relative : "";
    if (exact) this.inputs.noise.value = how.sd ?? how.relative ?? "";
    this.inputs.wrap.value = how.wrap ?? "";
    this.inputs.cumulative.checked = Boolean(how.cumulative);
    this.inputs.since.value = how.since ?? "";
    this.inputs.wild.checked = how.outliers === false;
    this.inputs.family.value = how.counts ?? "";
    [this.inputs.low.value, this.inputs.high.value] = [how.limits?.low ?? "", how.limits?.high ?? ""];
    this.node.querySelector("details").open = Boolean(floored || how.counts || how.limits || how.wrap || how.cumulative || how.since);
    fillStart(this.inputs, own(initial, name));
  }

  conditions() {
    const { isState, inputs } = this;
    const measured = inputs.column.value ? ["measured", !inputs.family.value && "values"] : [];
    return [isState && "state", isState && !inputs.counter.checked && "start", inputs.column.value === SEVERAL && "several", ...measured];
  }

  amounts() {
    return [this.inputs.initial, this.inputs.noise, this.inputs.share];
  }

  #noise(field) {
    const { noise, relative, share, family, low, high, wrap, cumulative, since, wild } = this.inputs;
    const level = amount(noise);
    let how = relative.checked ? { relative: level ?? "auto" } : { sd: level };
    if (share.value.trim()) {
      if (relative.checked) throw refusal(field, "Give either relative noise, or a share beside a floor.");
      how = { sd: level ?? "auto", relative: amount(share) };
    }
    how = family.value ? { counts: family.value } : { ...how, wrap: number(wrap, field) };
    Object.assign(how, { limits: ends(low, high, field), cumulative: cumulative.checked || undefined, since: since.value || undefined });
    if (wild.checked) how.outliers = false;
    const plain = Object.entries(how).every(([key, value]) => value === undefined || (key === "sd" && (value === "auto" || isFinite(value))));
    return plain ? level : how;
  }

  addTo(request) {
    const { name, inputs } = this;
    request.columns[name] = columnOf(inputs.column) ?? null;
    if (inputs.column.value) {
      request.noise.observation[name] = this.#noise(`noise.observation.${name}`);
    }
    if (this.isState) addState(request, name, inputs);
  }
}

/** Like states, such as T[1] to T[20]. `elements` are the rows in which each may be given a column. */
export class RowOfStates extends Row {
  constructor(stem, range, { model, initial }) {
    super("#row-of-states", stem, ["initial"]);
    this.inputs.positive.checked = model.positive.includes(stem);
    this.inputs.counter.checked = model.counters.includes(stem);
    fillStart(this.inputs, own(initial, stem) ?? own(initial, range?.key));
  }

  /** `range` has the key under which the equations give the row, and the letters of its indices. */
  hold(elements, range) {
    Object.assign(this, { elements, range });
    this.node.dataset.field = [this.name, range?.key ?? this.name].map((key) => `initial.${key.replaceAll(" ", "_")}`).join(" ");
    return this.node.querySelector(".elements");
  }

  conditions() {
    return [!this.inputs.counter.checked && "start"];
  }

  refresh() {
    super.refresh();
    this.node.querySelector("details").open ||= this.elements.some(({ inputs }) => inputs.column.value);
  }

  amounts() {
    return [this.inputs.initial];
  }

  addTo(request) {
    const words = this.inputs.initial.value.split(/[^\p{L}\p{N}_]+/u);
    const usesIndex = this.range?.letters.some((letter) => words.includes(letter));
    addState(request, this.name, this.inputs, usesIndex ? this.range.key : this.name);
  }
}

/** A constant that is a list, or a list of lists. */
export class ListRow extends Row {
  constructor(name, { constants }) {
    super("#list", name, ["constants"]);
    const given = own(constants, name);
    this.inputs.value.value = Array.isArray(given) ? JSON.stringify(given).replaceAll(",", ", ") : "";
  }

  conditions() {
    return [];
  }

  addTo(request) {
    const text = this.inputs.value.value.trim();
    // Each run may have its own, or More settings may give the entries one by one.
    if (!text) return;
    try {
      request.constants[this.name] = JSON.parse(text.startsWith("[") ? text : `[${text}]`);
    } catch {
      throw refusal(`constants.${this.name}`, "Write the values as [1, 0.5, 3], or as [[1, 2], [3, 4]] row by row.");
    }
  }
}

export class ParameterRow extends Row {
  constructor(name, { model, constants, varying, recorded, runs = {}, columns, reading, noise, exact }) {
    super("#parameter", name, ["constants", "varying", "columns", "observations", "model.inputs", "recorded", "noise.observation"], columns);
    const { inputs } = this;
    const [value, curve, between] = [constants, varying, model.inputs].map((part) => own(part, name));
    const logged = [recorded, ...Object.values(runs).map((run) => run.recorded)].map((part) => own(part, name)).find(Boolean);
    // A name that a job's noise uses and that has no value is a column, such as each row's sd.
    const inFile = between || (exact && value === undefined && JSON.stringify(noise ?? "").includes(name));
    const prior = isObject(value) ? value : curve?.range;
    inputs.role.value = curve ? "varying" : inFile ? "input" : !prior ? "known" : "mean" in prior ? "about" : "estimated";
    const heading = headingOfConstant(name, columns, reading);
    if (heading !== undefined) {
      inputs.role.value = "own";
      fillColumn(inputs.column, heading);
    }
    const texts = { value: prior ? prior.mean : value, spread: prior?.sd, low: prior?.low, high: prior?.high };
    Object.assign(texts, { floor: curve?.bounds?.low, ceiling: curve?.bounds?.high, between: between ?? logged ?? "linear" });
    texts.between_runs = typeof prior?.spread === "number" ? prior.spread : "";
    texts.shared = curve?.shared || "";
    const ownNoise = own(noise?.observation, name);
    if (between && !isObject(ownNoise)) texts.noise = ownNoise;
    if (exact && curve) {
      Object.assign(texts, { resolution: curve.resolution, mean: curve.mean, timescale: curve.walk?.timescale });
      texts.shape = curve.period ? "periodic" : curve.basis === "fourier" ? "" : curve.basis;
      texts.period = typeof curve.period === "number" ? curve.period : "";
    }
    for (const [key, text] of Object.entries(texts)) inputs[key].value = text ?? "";
    const ticks = { positive: model.positive.includes(name), decades: prior?.scale === "log", logged, differs: prior?.spread };
    for (const [key, tick] of Object.entries(ticks)) inputs[key].checked = Boolean(tick);
    this.node.querySelector("details").open = Boolean(curve?.bounds || curve?.shared || texts.resolution || texts.mean !== undefined);
  }

  get isLogged() {
    return this.inputs.role.value === "varying" && this.inputs.logged.checked;
  }

  /** Whether it makes the runs a population. */
  get differs() {
    const { role, differs, shared } = this.inputs;
    return role.value === "varying" ? shared.value === "partly" : ["estimated", "about"].includes(role.value) && differs.checked;
  }

  get isInFile() {
    return this.isLogged || ["input", "own"].includes(this.inputs.role.value);
  }

  calibrate(isHeld) {
    const { role } = this.inputs;
    role.querySelector("[value=calibrated]").hidden = !isHeld;
    if (isHeld || role.value === "calibrated") role.value = isHeld ? "calibrated" : this.inputs.low.value ? "estimated" : "known";
    this.refresh();
  }

  conditions() {
    const { role, shape } = this.inputs;
    return [role.value, role.value === "varying" && shape.value, this.isLogged && "logged", role.value !== "varying" && this.differs && "differs"];
  }

  refresh() {
    super.refresh();
    const varies = this.inputs.role.value === "varying";
    this.inputs.low.placeholder = this.inputs.high.placeholder = varies ? "Optional" : "";
    this.node.classList.toggle("varies", varies);
  }

  #range(field) {
    const needed = "Give both ends of the range in which it lies.";
    return { low: number(this.inputs.low, field, needed), high: number(this.inputs.high, field, needed) };
  }

  #curve(field) {
    const { shape, period, low, high, floor, ceiling, resolution, mean, timescale } = this.inputs;
    const curve = low.value || high.value ? { range: this.#range(field) } : {};
    Object.assign(curve, { bounds: ends(floor, ceiling, field), shared: { true: true, partly: "partly" }[this.inputs.shared.value] });
    Object.assign(curve, { resolution: number(resolution, field), mean: number(mean, field) });
    if (shape.value === "walk" && timescale.value.trim()) curve.walk = { timescale: number(timescale, field) };
    if (shape.value === "periodic") return { ...curve, period: number(period, field) ?? "auto" };
    return { ...curve, basis: shape.value || undefined };
  }

  addTo(request, _, runs) {
    const { name, inputs } = this;
    const [role, field] = [inputs.role.value, `constants.${name}`];
    if (role === "input" || this.isLogged) {
      request.columns[name] = columnOf(inputs.column);
      (this.isLogged ? request.recorded : request.model.inputs)[name] = inputs.between.value;
    }
    if (role === "own" && inputs.column.value) {
      request.columns[name] = columnOf(inputs.column);
      request.reading.constants = [...(request.reading.constants ?? []), request.columns[name]];
    }
    if (role === "input" && inputs.noise.value.trim()) request.noise.observation[name] = amount(inputs.noise);
    if (role === "known") {
      const needed = runs.length && runs.every((run) => run.gives(name)) ? undefined : "Give its value, or mark it as unknown or varying.";
      request.constants[name] = number(inputs.value, field, needed);
    } else if (role === "about") {
      const needed = "Give its likely value, and by how much that may be off.";
      request.constants[name] = { mean: number(inputs.value, field, needed), sd: number(inputs.spread, field, needed) };
    } else if (role === "estimated") {
      request.constants[name] = { ...this.#range(field), scale: inputs.decades.checked ? "log" : undefined };
    } else if (role === "varying") {
      request.varying[name] = this.#curve(field);
    }
    if (role !== "varying" && this.differs) request.constants[name].spread = number(inputs.between_runs, field) ?? "auto";
    if (inputs.positive.checked && role !== "input") request.model.positive.push(name);
    // Last, so that all else is known of a request whose file is yet to come.
    if (this.isInFile && !inputs.column.value) throw refusal(field, "Choose the column that holds its values.");
  }
}

export class RunRow {
  constructor(name, given) {
    this.name = name;
    this.node = Object.assign(fromTemplate("#run-row"), { ariaLabel: `Run ${name}` });
    this.node.dataset.field = `runs.${name.replaceAll(" ", "_")}`;
    this.node.querySelector(".name").textContent = name;
    this.inputs = inputsOf(this.node);
    const values = Object.entries({ ...given?.constants, ...given?.initial })
      // Lists and ranges are left to More settings.
      .filter(([key, value]) => !key.includes("=") && !Array.isArray(value) && (!isObject(value) || "low" in value));
    this.inputs.own.value = values.map(([key, value]) => `${key} = ${isObject(value) ? `${value.low} to ${value.high}` : value}`).join("; ");
    if (given) this.inputs.logged.checked = Object.keys(given.recorded ?? {}).length > 0;
  }

  offerLogged(someCurveIs) {
    this.inputs.logged.parentNode.hidden = !someCurveIs;
  }

  #values() {
    return listed(this.inputs.own.value).map((text) => text.split(/=(.*)/).map((part) => part.trim()));
  }

  gives(name) {
    return this.#values().some(([key]) => key === name);
  }

  addTo(request, { states, rows }) {
    const run = { constants: {}, initial: {}, recorded: this.inputs.logged.checked ? request.recorded : {} };
    const { field } = this.node.dataset;
    for (const [name, text] of this.#values()) {
      if (!text) throw refusal(field, "Write each as a name, '=' and a value, with semicolons between.");
      const [low, high] = text.includes(" to ") ? text.split(" to ").map((value) => number({ value }, field, "Give both ends.")) : [];
      (states.includes(name) || own(rows, name) ? run.initial : run.constants)[name] = high === undefined ? amount({ value: text }) : { low, high };
    }
    request.runs[this.name] = run;
  }
}

/** A prediction for a new subject of a population, or for the typical one. */
export class SubjectRow {
  static STEPS = 200;

  constructor(node) {
    this.node = node;
    this.inputs = inputsOf(node);
  }

  /** Any other predictions are left to More settings. */
  fill(predictions = []) {
    const given = predictions.length === 1 && predictions[0].subject && isObject(predictions[0].grid) ? predictions[0] : {};
    this.inputs.subject.value = given.subject ?? "";
    this.inputs.from.value = given.grid?.start ?? "";
    this.inputs.to.value = given.grid?.stop ?? "";
    this.wanted = given.run;
  }

  offer(runs, isPopulation) {
    const chosen = this.inputs.run.value || this.wanted;
    this.inputs.run.replaceChildren(...runs.map((name) => new Option(name, name, false, name === chosen)));
    this.node.hidden = !(isPopulation && runs.length);
  }

  addTo(request) {
    const { subject, run, from, to } = this.inputs;
    if (this.node.hidden || !subject.value) return;
    const [start, stop] = [from, to].map((input) => number(input, "predictions.0", "Give the first and the last time."));
    if (stop <= start) throw refusal("predictions.0", "The last time has to be after the first.");
    const grid = { start, stop, step: (stop - start) / SubjectRow.STEPS };
    request.predictions = [{ grid, run: run.value, subject: subject.value }];
  }
}

export class EventRow {
  constructor({ at = [], rowsSee = "before", after, scatter, kind = "add", state, amount = "" } = {}) {
    this.node = fromTemplate("#event");
    this.inputs = inputsOf(this.node);
    this.inputs.at.value = isObject(at) ? `${at.start} to ${at.stop} by ${at.step}` : [at].flat().join(", ");
    this.inputs.sees.value = rowsSee;
    this.inputs.after.value = after ?? "";
    this.inputs.scatter.value = scatter ?? "";
    this.inputs.kind.value = kind;
    this.inputs.amount.value = amount;
    if (state) this.offer([state]);
  }

  offer(states) {
    offerStates(this.inputs.state, states);
  }

  amounts() {
    return [this.inputs.amount, this.inputs.after];
  }

  addTo(request) {
    const { at, sees, kind, state } = this.inputs;
    const field = this.node.dataset.field;
    const needed = "Give one time or several, as in 0, 12.5, 24.";
    // A comma with no space after it may be a decimal mark, so it separates nothing.
    const spaced = at.value.trim().match(/^(\S+) to (\S+) by (\S+)$/)?.slice(1);
    const numbers = (spaced ?? at.value.trim().split(/[,;]?\s+/)).map((value) => number({ value }, field, needed));
    const times = spaced ? { start: numbers[0], stop: numbers[1], step: numbers[2] } : numbers;
    const size = amount(this.inputs.amount);
    if (size === undefined) throw refusal(field, "Give the amount, as a number or an expression.");
    // Rows with the same times make one event, whose changes all see the states before it.
    const last = request.events.at(-1);
    const timing = { at: times, rows_see: sees.value, after: amount(this.inputs.after), scatter: amount(this.inputs.scatter) };
    const sameTiming = last && Object.keys(timing).every((key) => JSON.stringify(last[key]) === JSON.stringify(timing[key]));
    const joins = sameTiming && !Object.hasOwn({ ...last.add, ...last.set }, state.value);
    if (!joins) request.events.push(timing);
    const event = request.events.at(-1);
    event[kind.value] = { ...event[kind.value], [state.value]: size };
  }
}
