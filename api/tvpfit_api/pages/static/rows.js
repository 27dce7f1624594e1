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
    this.refresh();
    return this.node;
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
    this.inputs.relative.checked = own(noise.observation ?? {}, name)?.relative !== undefined;
    const start = own(initial, name) ?? "";
    this.inputs.initial.value = start.mean ?? (start.low === undefined ? start : (start.low + start.high) / 2);
    this.inputs.spread.value = start.sd ?? (start.low === undefined ? "" : (start.high - start.low) / 2);
  }

  conditions() {
    const { isState, inputs } = this;
    return [isState && "state", isState && !inputs.counter.checked && "start", inputs.column.value && "measured"];
  }

  addTo(request) {
    const { name, inputs } = this;
    request.columns[name] = inputs.column.value || null;
    if (inputs.column.value) {
      const level = number(inputs.noise, `noise.observation.${name}`);
      request.noise.observation[name] = inputs.relative.checked ? { relative: level ?? "auto" } : level;
    }
    if (!this.isState) return;
    if (inputs.positive.checked) request.model.positive.push(name);
    if (inputs.counter.checked) {
      request.model.counters.push(name);
    } else {
      const sd = number(inputs.spread, `initial.${name}`);
      const mean = number(inputs.initial, `initial.${name}`, sd && "Give the start value too, or leave both empty.");
      request.initial[name] = sd ? { mean, sd } : mean;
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
    const { shape, period, low, high } = this.inputs;
    const curve = low.value || high.value ? { range: this.#range(field) } : {};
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
      else request.constants[name] = this.#range(field);
      if (inputs.positive.checked) request.model.positive.push(name);
    }
  }
}
