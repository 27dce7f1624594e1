// The form's row for each name of the model, and what each adds to the request.

import { element, refusal } from "./common.js";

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

/** A name may be "constructor", which every object inherits. */
const own = (object, name) => (Object.hasOwn(object, name) ? object[name] : undefined);

class Row {
  constructor(template, name, fields) {
    this.name = name;
    this.node = document.querySelector(template).content.firstElementChild.cloneNode(true);
    this.node.dataset.field = fields.map((field) => `${field}.${name}`).join(" ");
    Object.assign(this.node, { role: "group", ariaLabel: name, onchange: () => this.refresh() });
    this.inputs = Object.fromEntries([...this.node.querySelectorAll("[name]")].map((input) => [input.name, input]));
    this.inputs.column.dataset.column = name;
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
      part.hidden = !part.dataset.if.split(" ").some((condition) => holding.includes(condition));
    }
  }
}

export class MeasuredRow extends Row {
  constructor(name, isState, { model, initial = {}, noise = {} }) {
    super("#state", name, ["columns", "observations", "initial", "noise.observation"]);
    this.isState = isState;
    this.inputs.positive.checked = model.positive.includes(name);
    this.inputs.counter.checked = model.counters.includes(name);
    const how = own(noise.observation ?? {}, name) ?? {};
    const floored = how.relative !== undefined && how.sd !== undefined;
    this.inputs.relative.checked = how.relative !== undefined && !floored;
    this.inputs.share.value = floored ? how.relative : "";
    this.inputs.family.value = how.counts ?? "";
    [this.inputs.low.value, this.inputs.high.value] = [how.limits?.low ?? "", how.limits?.high ?? ""];
    this.node.querySelector("details").open = Boolean(floored || how.counts || how.limits);
    const start = own(initial, name) ?? "";
    this.inputs.initial.value = start.mean ?? (start.low === undefined ? start : (start.low + start.high) / 2);
    this.inputs.spread.value = start.sd ?? (start.low === undefined ? "" : (start.high - start.low) / 2);
  }

  conditions() {
    const { isState, inputs } = this;
    const measured = inputs.column.value ? ["measured", !inputs.family.value && "values"] : [];
    return [isState && "state", isState && !inputs.counter.checked && "start", ...measured];
  }

  amounts() {
    return [this.inputs.initial, this.inputs.noise, this.inputs.share];
  }

  #noise(field) {
    const { noise, relative, share, family, low, high, wrap, cumulative, wild } = this.inputs;
    const level = amount(noise);
    let how = relative.checked ? { relative: level ?? "auto" } : { sd: level };
    if (share.value.trim()) {
      if (relative.checked) throw refusal(field, "Give either relative noise, or a share beside a floor.");
      how = { sd: level ?? "auto", relative: amount(share) };
    }
    how = family.value ? { counts: family.value } : { ...how, wrap: number(wrap, field) };
    Object.assign(how, { limits: ends(low, high, field), cumulative: cumulative.checked || undefined });
    if (wild.checked) how.outliers = false;
    const plain = Object.entries(how).every(([key, value]) => value === undefined || (key === "sd" && isFinite(value)));
    return plain ? level : how;
  }

  addTo(request) {
    const { name, inputs } = this;
    request.columns[name] = inputs.column.value || null;
    if (inputs.column.value) {
      request.noise.observation[name] = this.#noise(`noise.observation.${name}`);
    }
    if (!this.isState) return;
    if (inputs.positive.checked) request.model.positive.push(name);
    if (inputs.counter.checked) {
      request.model.counters.push(name);
    } else {
      const sd = number(inputs.spread, `initial.${name}`);
      const needed = "Give the start value too, or leave both empty.";
      request.initial[name] = sd ? { mean: number(inputs.initial, `initial.${name}`, needed), sd } : amount(inputs.initial);
    }
  }
}

export class ParameterRow extends Row {
  /** A catalogue entry's example gives the first values. */
  constructor(name, { model, constants = {}, varying = {} }) {
    super("#parameter", name, ["constants", "varying", "columns", "observations", "model.inputs"]);
    const { inputs } = this;
    const [value, curve, between] = [constants, varying, model.inputs].map((part) => own(part, name));
    inputs.positive.checked = model.positive.includes(name);
    inputs.role.value = between ? "input" : curve ? "varying" : typeof value === "object" ? "estimated" : "known";
    inputs.between.value = between ?? "linear";
    if (typeof value === "number") inputs.value.value = value;
    [inputs.floor.value, inputs.ceiling.value] = [curve?.bounds?.low ?? "", curve?.bounds?.high ?? ""];
    this.node.querySelector("details").open = Boolean(curve?.bounds);
    const prior = typeof value === "object" ? value : curve?.range;
    if (prior) {
      const floor = inputs.positive.checked ? prior.mean / 10 : -Infinity;
      inputs.low.value = prior.low ?? +Math.max(floor, prior.mean - 2 * prior.sd).toPrecision(3);
      inputs.high.value = prior.high ?? +(prior.mean + 2 * prior.sd).toPrecision(3);
    }
  }

  conditions() {
    const { role, shape } = this.inputs;
    return [role.value, role.value === "varying" && shape.value];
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
    const { shape, period, low, high, floor, ceiling } = this.inputs;
    const curve = low.value || high.value ? { range: this.#range(field) } : {};
    curve.bounds = ends(floor, ceiling, field);
    if (shape.value === "periodic") return { ...curve, period: number(period, field) ?? "auto" };
    return { ...curve, basis: shape.value || undefined };
  }

  addTo(request) {
    const { name, inputs } = this;
    const [role, field] = [inputs.role.value, `constants.${name}`];
    if (role === "known") {
      request.constants[name] = number(inputs.value, field, "Give its value, or mark it as unknown or varying.");
    } else if (role === "input") {
      if (!inputs.column.value) throw refusal(field, "Choose the column that holds its values.");
      request.columns[name] = inputs.column.value;
      request.model.inputs[name] = inputs.between.value;
    } else {
      if (role === "varying") request.varying[name] = this.#curve(field);
      else request.constants[name] = { ...this.#range(field), scale: inputs.decades.checked ? "log" : undefined };
      if (inputs.positive.checked) request.model.positive.push(name);
    }
  }
}

export class EventRow {
  constructor({ at = [], kind = "add", state, amount = "" } = {}) {
    this.node = document.querySelector("#event").content.firstElementChild.cloneNode(true);
    this.inputs = Object.fromEntries([...this.node.querySelectorAll("[name]")].map((input) => [input.name, input]));
    this.inputs.at.value = [at].flat().join(", ");
    this.inputs.kind.value = kind;
    this.inputs.amount.value = amount;
    if (state) this.offer([state]);
  }

  offer(states) {
    const chosen = this.inputs.state.value;
    this.inputs.state.replaceChildren(...states.map((name) => new Option(name, name, false, name === chosen)));
  }

  amounts() {
    return [this.inputs.amount];
  }

  addTo(request) {
    const { at, kind, state } = this.inputs;
    const field = this.node.dataset.field;
    const needed = "Give one time or several, as in 0, 12.5, 24.";
    // A comma with no space after it may be a decimal mark, so it separates nothing.
    const times = at.value.trim().split(/[,;]?\s+/).map((value) => number({ value }, field, needed));
    const size = amount(this.inputs.amount);
    if (size === undefined) throw refusal(field, "Give the amount, as a number or an expression.");
    // Rows with the same times make one event, whose changes all see the states before it.
    const last = request.events.at(-1);
    const joins = String(last?.at) === String(times) && !Object.hasOwn({ ...last.add, ...last.set }, state.value);
    if (!joins) request.events.push({ at: times });
    const event = request.events.at(-1);
    event[kind.value] = { ...event[kind.value], [state.value]: size };
  }
}
