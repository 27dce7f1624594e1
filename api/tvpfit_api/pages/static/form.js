// The form for a new job: from files and equations, or from an earlier job, to a request.

import { Refusal, acting, call, clearFaults, element, find, homeOf, refusal, showFaults, upload } from "./common.js";
import { addDoses, addDosesTo, doseLags, doses, fillDoses, offerDosed } from "./doses.js";
import { columnOf, data, fillColumn, fillReading, isBatch, nameOfFiles, offerColumns, readFile, reading, runNames, takeFiles } from "./measurements.js";
import { calibrates, editedName } from "./naming.js";
import { difference, isObject, laidOver, own, yielding } from "./patch.js";
import { EventRow, ListRow, MeasuredRow, ParameterRow, RowOfStates, RunRow, SubjectRow, amount } from "./rows.js";
import { fillSummaries, offerSummaries, summaries } from "./summaries.js";

const catalogue = JSON.parse(find("#catalogue").textContent);
const origin = JSON.parse(find("#origin").textContent);
// Rows outlive an edit that drops their name for a moment, so that nothing typed is lost.
const everyRow = new Map();
let [rows, events, runs] = [[], [], []];
const subject = new SubjectRow(find("#subject"));
let described, calibration;
// The user's own equations, kept while a catalogue model is looked at.
let typed = "";
// Of a job that is being edited: its request, and what the form gave when More settings was last in step with it.
let edited, inStep;
// The name, the files and the request that the form had before any edit.
let unedited;
const query = Object.fromEntries(new URLSearchParams(location.search));

/** Calls of `task` that run one after another, so that a slow reply cannot overwrite a later one. */
let queue = Promise.resolve();
function inTurn(section, task) {
  return (queue = queue.then(async () => {
    clearFaults(section.closest("section"));
    await task().catch(showFaults).catch(reportError);
  }));
}

const kept = (key, make) => everyRow.get(key) ?? everyRow.set(key, make()).get(key);

/** Moving a row would take the focus from someone who is typing in it, so those that stay are left alone. */
function place(list, nodes) {
  [...list.children].filter((node) => !nodes.includes(node)).forEach((node) => node.remove());
  nodes.forEach((node, index) => list.children[index] === node || list.insertBefore(node, list.children[index]));
}

function refresh() {
  offerColumns();
  if (described) offerDosed(described.states);
  rows.forEach((row) => row.refresh());
  const curves = rows.filter((row) => row.inputs.role?.value === "varying").map(({ name }) => name);
  offerSummaries([...curves, ...(described?.states ?? []), ...(described?.outputs ?? [])]);
  // An edited job may have rows of its own beside its runs, and their file is then no run.
  const others = runNames().filter((name) => !own(edited?.runs, name));
  const names = runNames().filter((name) => !(edited?.runs && others.length === 1 && others[0] === name));
  runs = names.map((name) => kept(`run ${name}`, () => new RunRow(name, own(edited?.runs, name))));
  runs.forEach((run) => run.offerLogged(rows.some((row) => row.isLogged)));
  place(find("#runs"), runs.map(({ node }) => node));
  find("#each-run").hidden = !runs.length;
  subject.offer(names, rows.some((row) => row.differs));
}

async function matchColumns() {
  const inFile = rows.filter((row) => row.isInFile).map(({ name }) => name);
  const names = [...(described?.states ?? []), ...(described?.outputs ?? []), ...inFile];
  await readFile(names, described?.parameters.filter((name) => !inFile.includes(name)), doses()).finally(refresh);
}

const reread = () => inTurn(find("#drop"), matchColumns);

function chooseFiles(files) {
  if (!files.length) return;
  takeFiles([...files]);
  reread();
}

function showEvents(next) {
  events = next;
  events.forEach((event, index) => {
    event.offer([...(described?.states ?? []), ...Object.keys(described?.rows ?? {})]);
    event.node.dataset.field = `events.${index}`;
    event.node.ariaLabel = `Event ${index + 1}`;
    event.inputs.remove.onclick = () => {
      showEvents(events.filter((other) => other !== event));
      if (described) inTurn(find("#equations"), readEquations);
    };
  });
  place(find("#events"), events.map(({ node }) => node));
}

function showTypeset(equations) {
  const parsed = equations.map((text) => new DOMParser().parseFromString(text, "text/html").querySelector("math"));
  find("#typeset").replaceChildren(...parsed.map((math) => element("div", {}, math)));
  find("#typeset").hidden = false;
}

/** `given` has the settings that new rows start from. Returns whether the rows have changed. */
function showModel(model, given = { model: model.model }) {
  described = model;
  showTypeset(model.typeset);
  showEvents(events);
  const units = catalogue[find("#entry").value]?.units ?? given.model.units;
  const nodeOf = (row) => row.describe(own(units, row.name));
  const outputRow = (name) => kept(`output ${name}`, () => new MeasuredRow(name, false, given));
  const rowsOfStates = Object.entries(model.rows).map(([stem, names]) => {
    const row = kept(`row ${stem}`, () => new RowOfStates(stem, own(model.ranges, stem), given));
    const elements = names.map(outputRow);
    place(row.hold(elements, own(model.ranges, stem)), elements.map(nodeOf));
    return row;
  });
  const measured = [
    ...model.states.filter((name) => !name.includes("[")).map((name) => kept(`state ${name}`, () => new MeasuredRow(name, true, given))),
    ...rowsOfStates,
    ...model.outputs.map(outputRow),
  ];
  const parameters = [
    ...model.parameters.map((name) => kept(`parameter ${name}`, () => new ParameterRow(name, given))),
    ...model.lists.map((name) => kept(`list ${name}`, () => new ListRow(name, given))),
  ];
  const next = [...measured, ...rowsOfStates.flatMap(({ elements }) => elements), ...parameters];
  if (next.length === rows.length && next.every((each, index) => each === rows[index])) return false;
  rows = next;
  place(find("#states"), measured.map(nodeOf));
  place(find("#parameters"), parameters.map(nodeOf));
  document.querySelectorAll("[data-until-model]").forEach((hint) => (hint.hidden = true));
  showCalibration(calibration);
  refresh();
  return true;
}

const amountInputs = () => [...rows, ...events].flatMap((row) => row.amounts()).concat(doseLags());

async function readEquations() {
  const expressions = amountInputs().map(amount).filter((value) => typeof value === "string" && value !== "auto");
  // Names that only a summary uses, or only More settings, as a run's own events may.
  const words = [find("#more"), ...find("#summaries").querySelectorAll("[name=expression]")].flatMap(({ value }) => value.split(/[^\p{L}\p{N}_]+/u));
  expressions.push(...Object.keys(inStep?.constants ?? {}).filter((name) => words.includes(name)).map((name) => (described.lists.includes(name) ? `${name}[1]` : name)));
  if (showModel(await upload("/new/equations", { text: find("#equations").value, expressions }))) reread();
}

function showCalibration(given) {
  calibration = given;
  const held = Object.keys(calibration?.constants ?? {});
  rows.forEach((row) => row.calibrate?.(held.includes(row.name)));
  find("#calibrated").hidden = !calibration;
  find("#calibrated span").textContent = `A calibration is in use. It gives ${held.join(", ") || "no constants"}.`;
  if (calibration) find("#calibration").open = true;
}

function takeCalibration(read) {
  inTurn(find("#calibration"), async () => {
    const given = await read().catch(() => undefined);
    if (!isObject(given?.constants)) throw refusal("calibration", "This has no calibration. One comes from a job with a recorded curve.");
    showCalibration(given);
  });
}

const takeCalibrationOf = (job) => takeCalibration(async () => (await call(`/v1/jobs/${job.match(/[0-9a-f]{32}/)[0]}/result`)).calibration);

/** With a model and the settings that come with it. Only a job's are `exact`; an example's noise and shapes are not taken. */
function fillIn({ text, spec, ...model }, exact = false) {
  Object.assign(find("#equations"), { value: text, rows: Math.min(Math.max(4, text.split("\n").length + 1), 24) });
  everyRow.clear();
  fillSummaries(spec.summaries);
  subject.fill(spec.predictions);
  find("#start").value = spec.start ?? "";
  find("#steady").checked = Boolean(spec.steady) && !spec.steady.every;
  find("#every").value = spec.steady?.every ?? "";
  const changes = (event, kind) => Object.entries(event[kind] ?? {}).map(([state, amount]) => ({ ...event, rowsSee: event.rows_see, kind, state, amount }));
  events = (spec.events ?? []).flatMap((event) => [...changes(event, "add"), ...changes(event, "set")]).map((each) => new EventRow(each));
  showModel(model, { ...spec, model: model.model, exact });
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
  find("#time_unit").value = entry.spec.time_unit ?? "";
  inTurn(find("#entry"), async () => fillIn(entry));
  reread();
}

async function takeSbml(chosen) {
  const entry = await upload("/new/sbml", {}, chosen);
  find("#entry").value = "";
  find("#description").hidden = find("#prefilled").hidden = true;
  typed = entry.text;
  fillIn(entry);
  reread();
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

function showMore(settings = {}) {
  const lines = Object.entries(settings).map(([key, value]) => ` ${JSON.stringify(key)}: ${JSON.stringify(value)}`);
  Object.assign(find("#more"), { value: lines.length ? `{\n${lines.join(",\n")}\n}` : "", rows: Math.min(lines.length + 3, 12) });
  find("#more-settings").open ||= Object.keys(settings).some((key) => key !== "seed");
}

/** What the fields give, and everything that they can tell is amiss. */
function fields() {
  const { equations, outputs, definitions, tables } = described.model;
  const units = rows.map(({ name, inputs }) => [name, inputs.unit.value.trim()]).filter(([, unit]) => unit);
  const spec = {
    model: { equations, outputs, definitions, tables, units: Object.fromEntries(units), inputs: {}, positive: [], counters: [] },
    constants: {},
    varying: {},
    initial: {},
    recorded: {},
    runs: {},
    calibration,
    start: amount(find("#start")),
    steady: find("#every").value.trim() ? { every: amount(find("#every")) } : find("#steady").checked,
    events: [],
    noise: { observation: {} },
    columns: { t: columnOf(find("#times")) },
    reading: reading(),
    time_unit: find("#time_unit").value || undefined,
    label: find("#label").value.trim() || nameOfFiles(),
  };
  const faults = data.files.length ? [] : [{ field: "file", message: "Choose the file with your measurements." }];
  if (data.preview && !spec.columns.t) faults.push({ field: "columns.t", message: "Choose the column of times." });
  const asked = { addTo: (request) => (request.summaries = summaries()) };
  for (const row of [...rows, ...events, ...runs, subject, asked, { addTo: addDosesTo }]) {
    try {
      row.addTo(spec, described, runs);
    } catch (error) {
      if (!error.faults) throw error;
      faults.push(...error.faults);
    }
  }
  if (runs.length && runs.length === runNames().length) spec.recorded = {};
  // A column that only the noise uses, such as each row's sd, drives nothing.
  for (const name of Object.keys(spec.model.inputs)) if (!described.drivers.includes(name)) delete spec.model.inputs[name];
  return { spec, faults };
}

/** The fields with More settings laid over them. What a job brought there gives way to an edit of the same setting. */
function whole(spec) {
  if (inStep) {
    showMore(yielding(moreSettings(), difference(inStep, spec)));
    inStep = spec;
  }
  const { columns, ...more } = moreSettings();
  // There, null is a value.
  return { ...laidOver(spec, more), columns: { ...spec.columns, ...columns } };
}

/** Whatever the fields cannot say of `spec` goes into More settings, so that together they say all of it. */
async function edit(entry) {
  const { spec } = entry;
  edited = spec;
  calibration = spec.calibration;
  typed = entry.text;
  fillReading(spec.reading);
  fillDoses(spec.reading?.doses);
  fillColumn(find("#times"), spec.columns.t);
  find("#time_unit").value = spec.time_unit ?? "";
  fillIn(entry, true);
  await matchColumns().catch(showFaults);
  inStep = fields().spec;
  const ofFields = Object.fromEntries(["columns", "reading", "label"].map((key) => [key, inStep[key]]));
  const units = { ...inStep.model.units, ...entry.model.units };
  // A constant that the calibration holds keeps any prior that it had, which the service passes over.
  const constants = Object.fromEntries(Object.entries(spec.constants ?? {}).filter(([name]) => !own(calibration?.constants, name)));
  const model = { ...inStep.model, units };
  // The fields speak only of whole rows.
  for (const key of ["positive", "counters"]) if (entry.model[key].some((name) => name.includes("["))) model[key] = entry.model[key];
  showMore(difference(inStep, { ...spec, ...ofFields, constants, model }));
}

async function applyRemedy({ patch, field, then }, button) {
  if (patch) {
    const { model, ...spec } = laidOver(whole(fields().spec), patch);
    await edit({ ...described, model, spec, text: find("#equations").value });
    Object.assign(button, { disabled: true, textContent: `${button.textContent}: ${then ? "begun" : "done"}` });
  }
  const home = homeOf(field);
  for (const details of [home.closest("details"), home.querySelector("details")]) details?.setAttribute("open", "");
  if (then) home.before(element("p", { className: "notice warning", role: "status" }, then));
  home.classList.add("sought");
  (then ? home.previousElementSibling : home).scrollIntoView({ block: "center" });
}

async function takeOrigin() {
  const fetched = origin.files.map(async ({ name, path }) => {
    const reply = await fetch(path);
    if (!reply.ok) throw refusal("file", "The data could not be fetched. Load this page again.");
    return new File([await reply.blob()], name);
  });
  if (!origin.job) find("#together").value = "batch";
  if (fetched.length) takeFiles(await Promise.all(fetched));
  await edit(origin);
  if (fetched.length) {
    unedited = { name: origin.spec.label ?? nameOfFiles(), files: data.files, request: whole(fields().spec) };
    find("#label").placeholder = `${unedited.name}, and what you changed`;
  }
  const { start, stop, step } = query;
  if (step) await edit({ ...origin, spec: { ...origin.spec, grid: { start: +start, stop: +stop, step: +step } } });
  if (query.calibration) takeCalibrationOf(query.calibration);
  origin.notices.forEach(({ remedies }, number) => {
    remedies.forEach((remedy, index) => {
      const button = find(`#remedy-${number}-${index}`);
      Object.assign(button, { disabled: false, onclick: () => inTurn(button, () => applyRemedy(remedy, button)) });
      if (location.hash === `#${button.id}`) button.click();
    });
  });
}

/** The query that tells the new job's report where it came from. */
function trail(request) {
  if (!origin?.job || !origin.files.length) return "";
  const meantFor = calibrates(request) && (calibrates(origin.spec) ? query.meant_for : origin.job);
  return `?${new URLSearchParams({ after: origin.job, ...(meantFor && { meant_for: meantFor }) })}`;
}

find("#fit").onsubmit = (event) => {
  event.preventDefault();
  acting(find("#run"), async () => {
    await queue;
    clearFaults();
    await readEquations();
    await queue;
    const { spec, faults } = fields();
    if (faults.length) throw new Refusal(faults);
    const request = whole(spec);
    const hasList = Object.entries(request.columns).some(([name, given]) => name !== "t" && Array.isArray(given));
    const kind = isBatch() || hasList ? "batches" : "jobs";
    if (unedited?.files === data.files && !find("#label").value.trim()) request.label = editedName(unedited.name, unedited.request, request);
    const { id } = await upload(`/v1/${kind}`, request, ...data.files);
    location.assign(`/${kind}/${id}${kind === "jobs" ? trail(request) : ""}`);
  });
};

let typing;
find("#equations").oninput = () => {
  typed = find("#equations").value;
  clearTimeout(typing);
  typing = setTimeout(() => inTurn(find("#equations"), readEquations), 600);
};
find("#add-event").onclick = () => showEvents([...events, new EventRow()]);
find("#add-doses").onclick = () => {
  addDoses();
  refresh();
  reread();
};
find("#sbml").onchange = ({ target }) => target.files[0] && inTurn(target, () => takeSbml(target.files[0]));
find("#entry").onchange = takeEntry;
find("#reading").onchange = find("#shown").onchange = find("#time_parts").onchange = reread;
find("#uncalibrate").onclick = () => showCalibration(undefined);
find("#calibration_file").onchange = ({ target }) => takeCalibration(async () => JSON.parse(await target.files[0].text()));
find("#calibration_job").onchange = ({ target }) => takeCalibrationOf(target.value);
find("#file").onchange = ({ target }) => {
  chooseFiles(target.files);
  // Otherwise choosing the same file again, after correcting it, would go unnoticed.
  target.value = "";
};
find("#fit").addEventListener("change", ({ target }) => {
  if (target.dataset.column) target.dataset.chosen = target.value;
  if (target.id === "times" || (target.name === "role" && ["input", "own"].includes(target.value)) || (target.name === "logged" && target.closest("#parameters"))) reread();
  if (target.id === "doses" || (target.name === "column" && target.closest("#doses"))) reread();
  if (described && (target.id === "doses" || amountInputs().includes(target))) inTurn(find("#equations"), readEquations);
  if (target.id === "times" || target.id === "together" || ["role", "differs", "shared"].includes(target.name)) refresh();
});
// A file dropped beside the target would replace the page, and what was typed with it.
for (const kind of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(kind, (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    find("#drop").classList.toggle("over", kind === "dragover");
    if (kind === "drop") chooseFiles(event.dataTransfer.files);
  });
}
refresh();
// Until now the browser would have sent the form itself, and lost what was in it.
find("#run").disabled = false;
if (origin) inTurn(find("#drop"), takeOrigin);
