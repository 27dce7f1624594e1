// The list of summaries to ask for, in the form and in a report. A menu writes the usual ones.

import { find, refusal } from "./common.js";

const USUAL = [
  (x) => [`highest ${x}`, `peak(${x})`],
  (x) => [`time of highest ${x}`, `time_of_peak(${x})`],
  (x) => [`lowest ${x}`, `trough(${x})`],
  (x) => [`time of lowest ${x}`, `time_of_trough(${x})`],
  (x) => [`average ${x}`, `average(${x})`],
  (x) => [`total ${x}`, `total(${x})`],
  (x) => [`${x} at a time`, `at(${x}, TIME)`],
  (x) => [`when ${x} first exceeds a level`, `first_time(${x} > LEVEL)`],
  (x) => [`when ${x} first falls below a level`, `first_time(${x} < LEVEL)`],
];
const BLANK = /\b(TIME|LEVEL)\b/;
const part = (row, name) => row.querySelector(`[name=${name}]`);

function addRow(name, expression) {
  const row = find("#summary").content.firstElementChild.cloneNode(true);
  part(row, "name").value = name;
  part(row, "expression").value = expression;
  part(row, "remove").onclick = () => row.remove();
  find("#summaries").append(row);
  return row;
}

export function fillSummaries(given = {}) {
  find("#summaries").replaceChildren();
  for (const [name, expression] of Object.entries(given)) addRow(name, expression);
}

/** `names` are those that change with time. */
export function offerSummaries(names) {
  const menu = find("#add-summary");
  const groups = names.map((name) => {
    const group = Object.assign(document.createElement("optgroup"), { label: name });
    group.append(...USUAL.map((usual) => new Option(...usual(name))));
    return group;
  });
  menu.replaceChildren(new Option("Choose…", ""), ...groups, new Option("An expression of my own", " "));
  menu.onchange = () => {
    const expression = menu.value.trim();
    const input = part(addRow(expression && menu.selectedOptions[0].text.slice(0, 64), expression), "expression");
    menu.value = "";
    input.focus();
    const blank = expression.match(BLANK);
    if (blank) input.setSelectionRange(blank.index, blank.index + blank[0].length);
  };
}

/** The request's `summaries`. Each row then answers for the faults of its own. */
export function summaries() {
  const asked = new Map();
  for (const row of find("#summaries").children) {
    const expression = part(row, "expression").value.trim();
    const name = part(row, "name").value.trim() || expression.slice(0, 64);
    row.dataset.field = `summaries.${name.replaceAll(" ", "_")}`;
    if (!expression) continue;
    if (asked.has(name)) throw refusal(`summaries.${name}`, "Two summaries have this name; give each its own.");
    asked.set(name, expression);
  }
  return Object.fromEntries(asked);
}
