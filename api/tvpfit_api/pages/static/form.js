// The form for a new job: from a file and equations to a request.

import { Refusal, acting, clearFaults, element, refusal, showFaults, upload } from "./common.js";
import { EventRow, MeasuredRow, ParameterRow, amount } from "./rows.js";

const find = (selector) => document.querySelector(selector);
const catalogue = JSON.parse(find("#catalogue").textContent);
// Rows outlive an edit that drops their name for a moment, so that nothing typed is lost.
const everyRow = new Map();
let rows = [];
let events = [];
let file, preview, described;
// The user's own equations, kept while a catalogue model is looked at.
let typed = "";

/** Calls of `task` that run one after another, so that a slow reply cannot overwrite a later one. */
let queue = Promise.resolve();
function inTurn(section, task) {
  return (queue = queue.then(async () => {
    clearFaults(section.closest("section"));
    await task().catch(showFaults).catch(reportError);
  }));
}

function reading() {
  const given = [...find("#reading").querySelectorAll("[name]")].filter((input) => input.value);
  const options = Object.fromEntries(given.map((input) => [input.name, input.value]));
  options.missing = options.missing?.split(";").filter((code) => code.trim()).map((code) => (isFinite(code) ? +code : code));
  return options;
}

function offerColumns() {
  const headings = (preview?.columns ?? []).filter(({ kind }) => kind !== "empty").map(({ heading }) => heading);
  for (const select of document.querySelectorAll("[data-column]")) {
    const none = !preview ? "No file yet" : select.closest("#states") ? "Not measured" : "Choose…";
    const matched = new Map(Object.entries(preview?.matched ?? {})).get(select.dataset.column);
    const wanted = [select.dataset.chosen, matched].find((heading) => heading === "" || headings.includes(heading));
    select.replaceChildren(new Option(none, ""), ...headings.map((heading) => new Option(heading, heading)));
    select.value = wanted ?? "";
  }
  rows.forEach((row) => row.refresh());
}

function showPreview() {
  find("#preview").hidden = !preview;
  offerColumns();
  if (!preview) return;
  const { columns, notes } = preview;
  const head = columns.map(({ heading, kind }) =>
    element("th", { title: heading }, element("span", {}, heading), element("small", {}, kind)),
  );
  const body = columns[0].cells.map((_, row) =>
    element("tr", {}, ...columns.map(({ cells }) => element("td", {}, String(cells[row] ?? "")))),
  );
  find("#preview table").replaceChildren(element("thead", {}, element("tr", {}, ...head)), element("tbody", {}, ...body));
  find("#preview ul").replaceChildren(...notes.map((note) => element("li", {}, note)));
}

async function readFile() {
  if (!file) return;
  const inputs = rows.filter((row) => row.inputs.role?.value === "input").map(({ name }) => name);
  const names = [...(described?.states ?? []), ...(described?.outputs ?? []), ...inputs];
  const parameters = described?.parameters.filter((name) => !inputs.includes(name));
  find("#filehint").textContent = "Reading…";
  preview = undefined;
  try {
    preview = await upload("/new/preview", { reading: reading(), names, parameters }, file);
  } finally {
    const size = preview ? `${preview.rows.toLocaleString()} rows. ` : "";
    find("#filehint").textContent = `${size}Drop or choose another file to replace it.`;
    showPreview();
  }
  if (preview.errors.length) throw new Refusal(preview.errors);
}

const reread = () => inTurn(find("#drop"), readFile);

function takeFile(chosen) {
  if (!chosen) return;
  file = chosen;
  find("#filename").textContent = find("#label").placeholder = file.name;
  find("#drop").classList.add("filled");
  reread();
}

/** Moving a row would take the focus from someone who is typing in it, so those that stay are left alone. */
function place(selector, nodes) {
  const list = find(selector);
  [...list.children].filter((node) => !nodes.includes(node)).forEach((node) => node.remove());
  nodes.forEach((node, index) => list.children[index] === node || list.insertBefore(node, list.children[index]));
}

function showEvents(next) {
  events = next;
  events.forEach((event, index) => {
    event.offer(described?.states ?? []);
    event.node.dataset.field = `events.${index}`;
    event.node.ariaLabel = `Event ${index + 1}`;
    event.inputs.remove.onclick = () => {
      showEvents(events.filter((other) => other !== event));
      if (described) inTurn(find("#equations"), readEquations);
    };
  });
  place("#events", events.map(({ node }) => node));
}

function showModel(model) {
  described = model;
  showEvents(events);
  const row = (key, make) => everyRow.get(key) ?? everyRow.set(key, make()).get(key);
  const measured = [
    ...model.states.map((name) => row(`state ${name}`, () => new MeasuredRow(name, true, model))),
    ...model.outputs.map((name) => row(`output ${name}`, () => new MeasuredRow(name, false, model))),
  ];
  const parameters = model.parameters.map((name) => row(`parameter ${name}`, () => new ParameterRow(name, model)));
  const next = [...measured, ...parameters];
  if (next.length === rows.length && next.every((each, index) => each === rows[index])) return;
  rows = next;
  const units = new Map(Object.entries(catalogue[find("#entry").value]?.units ?? {}));
  place("#states", measured.map((each) => each.describe(units.get(each.name))));
  place("#parameters", parameters.map((each) => each.describe(units.get(each.name))));
  document.querySelectorAll("[data-until-model]").forEach((hint) => (hint.hidden = true));
  offerColumns();
  reread();
}

const amountInputs = () => [...rows, ...events].flatMap((row) => row.amounts());

async function readEquations() {
  const expressions = amountInputs().map(amount).filter((value) => typeof value === "string" && value !== "auto");
  showModel(await upload("/new/equations", { text: find("#equations").value, expressions }));
}

function takeEntry() {
  const entry = catalogue[find("#entry").value];
  find("#description").hidden = find("#prefilled").hidden = !entry;
  if (!entry) {
    find("#equations").value = typed;
    find("#equations").focus();
    return typed && inTurn(find("#entry"), readEquations);
  }
  find("#description").textContent = entry.description + (entry.units.t ? ` Unit of time: ${entry.units.t}.` : "");
  inTurn(find("#entry"), async () => fillIn(entry));
}

/** With a model and the numbers that come with it. */
function fillIn(entry) {
  Object.assign(find("#equations"), { value: entry.text, rows: Math.min(Math.max(4, entry.text.split("\n").length + 1), 24) });
  everyRow.clear();
  find("#start").value = entry.start ?? "";
  find("#steady").checked = Boolean(entry.steady);
  const changes = (event, kind) => Object.entries(event[kind] ?? {}).map(([state, amount]) => ({ at: event.at, kind, state, amount }));
  events = (entry.events ?? []).flatMap((event) => [...changes(event, "add"), ...changes(event, "set")]).map((each) => new EventRow(each));
  showModel(entry);
}

async function takeSbml(chosen) {
  const entry = await upload("/new/sbml", {}, chosen);
  find("#entry").value = "";
  find("#description").hidden = find("#prefilled").hidden = true;
  typed = entry.text;
  fillIn(entry);
}

const isObject = (value) => value?.constructor === Object;

function laidOver(base, changes) {
  if (!isObject(base) || !isObject(changes)) return changes;
  return { ...base, ...Object.fromEntries(Object.keys(changes).map((key) => [key, laidOver(base[key], changes[key])])) };
}

function moreSettings() {
  let settings;
  try {
    settings = JSON.parse(find("#more").value.trim() || "{}");
  } catch (error) {
    throw refusal("more", `This is not valid JSON: ${error.message}`);
  }
  if (!isObject(settings)) throw refusal("more", "Give an object of keys and values.");
  return settings;
}

/** The request, or a Refusal with everything that the form can tell is amiss. */
function request() {
  const { equations, outputs, definitions } = described.model;
  const units = rows.map(({ name, inputs }) => [name, inputs.unit.value.trim()]).filter(([, unit]) => unit);
  const spec = {
    model: { equations, outputs, definitions, units: Object.fromEntries(units), inputs: {}, positive: [], counters: [] },
    constants: {},
    varying: {},
    initial: {},
    start: amount(find("#start")),
    steady: find("#steady").checked,
    events: [],
    noise: { observation: {} },
    columns: { t: find("#times").value || undefined },
    reading: reading(),
    time_unit: find("#time_unit").value || undefined,
    label: find("#label").value.trim() || file?.name.slice(0, 200),
  };
  const faults = file ? [] : [{ field: "file", message: "Choose the file with your measurements." }];
  if (preview && !spec.columns.t) faults.push({ field: "columns.t", message: "Choose the column of times." });
  for (const row of [...rows, ...events]) {
    try {
      row.addTo(spec);
    } catch (error) {
      if (!error.faults) throw error;
      faults.push(...error.faults);
    }
  }
  // A column that only the noise uses, such as each row's sd, drives nothing.
  for (const name of Object.keys(spec.model.inputs)) if (!described.drivers.includes(name)) delete spec.model.inputs[name];
  if (faults.length) throw new Refusal(faults);
  return laidOver(spec, moreSettings());
}

find("#fit").onsubmit = (event) => {
  event.preventDefault();
  acting(find("#run"), async () => {
    await queue;
    clearFaults();
    await readEquations();
    await queue;
    const job = await upload("/v1/jobs", request(), file);
    location.assign(`/jobs/${job.id}`);
  });
};

let typing;
find("#equations").oninput = () => {
  typed = find("#equations").value;
  clearTimeout(typing);
  typing = setTimeout(() => inTurn(find("#equations"), readEquations), 600);
};
find("#add-event").onclick = () => showEvents([...events, new EventRow()]);
find("#sbml").onchange = ({ target }) => target.files[0] && inTurn(target, () => takeSbml(target.files[0]));
find("#entry").onchange = takeEntry;
find("#reading").onchange = reread;
find("#file").onchange = ({ target }) => {
  takeFile(target.files[0]);
  // Otherwise choosing the same file again, after correcting it, would go unnoticed.
  target.value = "";
};
find("#fit").addEventListener("change", ({ target }) => {
  if (target.dataset.column) target.dataset.chosen = target.value;
  if (target.name === "role" && target.value === "input") reread();
  if (described && amountInputs().includes(target)) inTurn(find("#equations"), readEquations);
});
// A file dropped beside the target would replace the page, and what was typed with it.
for (const kind of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(kind, (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    find("#drop").classList.toggle("over", kind === "dragover");
    if (kind === "drop") takeFile(event.dataTransfer.files[0]);
  });
}
offerColumns();
