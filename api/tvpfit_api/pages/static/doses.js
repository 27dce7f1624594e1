// The form's rows for doses that stand in the file, and what they give for `reading.doses`.

import { find, refusal } from "./common.js";
import { data, fillColumn } from "./measurements.js";
import { isObject } from "./patch.js";
import { amount, fromTemplate, inputsOf, offerStates } from "./rows.js";

let rows = [];

class DoseRow {
  constructor(heading, { state, compartment, after } = {}) {
    this.node = fromTemplate("#dose-row");
    this.inputs = inputsOf(this.node);
    fillColumn(this.inputs.column, heading);
    offerStates(this.inputs.state, state ? [state] : []);
    this.inputs.compartment.value = compartment ?? "";
    this.inputs.after.value = after ?? "";
    this.inputs.remove.onclick = () => {
      show(rows.filter((other) => other !== this));
      find("#doses").dispatchEvent(new Event("change", { bubbles: true }));
    };
  }

  /** Before the file is read, the select has no options yet. */
  get heading() {
    return this.inputs.column.value || this.inputs.column.dataset.chosen;
  }

  get route() {
    const { state, compartment, after } = this.inputs;
    return { state: state.value, compartment: compartment.value.trim() || undefined, after: amount(after) };
  }
}

function show(next) {
  rows = next;
  rows.forEach((row, index) => (row.node.ariaLabel = `Doses ${index + 1}`));
  find("#doses").replaceChildren(...rows.map(({ node }) => node));
}

export function addDoses() {
  const usual = data.preview?.columns.find(({ heading }) => /^amt\b/i.test(heading));
  show([...rows, new DoseRow(usual?.heading)]);
}

export function fillDoses(given = {}) {
  const rowsOf = ([heading, routes]) => [routes].flat().map((route) => new DoseRow(heading, isObject(route) ? route : { state: route }));
  show(Object.entries(given).flatMap(rowsOf));
}

export const offerDosed = (states) => rows.forEach(({ inputs }) => offerStates(inputs.state, states));

export const doseLags = () => rows.map(({ inputs }) => inputs.after);

/** Of the rows that have a column; undefined if none has. */
export function doses() {
  const routes = new Map();
  for (const { heading, route } of rows.filter(({ heading }) => heading)) routes.set(heading, [...(routes.get(heading) ?? []), route]);
  return routes.size ? Object.fromEntries(routes) : undefined;
}

export function addDosesTo(request) {
  request.reading.doses = doses();
  if (rows.some(({ heading }) => !heading)) throw refusal("reading.doses", "Choose the column that holds the amounts.");
}
