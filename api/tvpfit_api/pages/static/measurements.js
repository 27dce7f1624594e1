// The form's files: how they are read, what they hold, and which columns can be chosen.

import { Refusal, element, find, refusal, upload } from "./common.js";

/** The value of a column's select that stands for the list typed beside it. */
export const SEVERAL = "\n";
const SVG = "http://www.w3.org/2000/svg";

export const data = { files: [], preview: undefined };
// Those of every file that has been shown, since a logged column need not be in all.
const headings = new Set();

export const listed = (text) => text.split(";").map((part) => part.trim()).filter(Boolean);
const numberOrText = (text) => (isFinite(text) ? Number(text) : text);
const headingOrNumber = (text) => (/^\d+$/.test(text) && !headings.has(text) ? Number(text) : text);

function condition(text) {
  const [heading, wanted] = text.split(/=(.*)/).map((part) => part.trim());
  if (!wanted) throw refusal("reading.where", "Write a heading, '=' and a value, as in subject = 3.");
  const values = wanted.split(/\s+or\s+/).map(numberOrText);
  return [heading, values.length > 1 ? values : values[0]];
}

// By option: from what is typed to its value, and back.
const FLAG = [(text) => text === "true", String];
const FORMS = {
  missing: [(text) => listed(text).map(numberOrText), (codes) => codes.join("; ")],
  where: [
    (text) => Object.fromEntries(listed(text).map(condition)),
    (where) => Object.entries(where).map(([heading, wanted]) => `${heading} = ${[wanted].flat().join(" or ")}`).join("; "),
  ],
  ignore: [listed, (headings) => [headings].flat().join("; ")],
  transposed: FLAG,
  replicates: FLAG,
};
const options = () => [...find("#reading").querySelectorAll("[name]")];

export function reading() {
  const given = options().filter((input) => input.value);
  return Object.fromEntries(given.map(({ name, value }) => [name, FORMS[name]?.[0](value) ?? value]));
}

export function fillReading(given = {}) {
  for (const input of options()) {
    const value = given[input.name] ?? "";
    const text = value === "" ? "" : (FORMS[input.name]?.[1](value) ?? value);
    if (input.options && ![...input.options].some((option) => option.value === text)) input.add(new Option(text, text));
    input.value = text;
  }
}

/** What a column's select, with the list beside it, gives for the request's `columns`. */
export function columnOf(select) {
  if (select.value !== SEVERAL) return select.value ? headingOrNumber(select.value) : undefined;
  const list = listed(select.closest(".row").querySelector("[data-several]").value).map(headingOrNumber);
  return list.length || select.dataset.column === "t" ? list : ["*"];
}

export function fillColumn(select, given) {
  if (given === undefined) return;
  delete select.dataset.ofEarlierFiles;
  select.dataset.chosen = Array.isArray(given) ? SEVERAL : String(given ?? "");
  if (Array.isArray(given)) select.closest(".row").querySelector("[data-several]").value = given.join("; ");
  // It may name a column loosely or by its number, which only the service resolves.
  else select.dataset.stated = select.dataset.chosen;
}

/** Whether a select names a column of the files that were replaced, and the new ones have nothing like it. */
function isLeftOver({ dataset }) {
  if (!dataset.ofEarlierFiles || /^\d+$/.test(dataset.stated)) return false;
  return ![...headings].some((heading) => heading.toLowerCase().includes(dataset.stated.toLowerCase()));
}

export function offerColumns() {
  const { preview } = data;
  for (const select of document.querySelectorAll("[data-column]")) {
    const { column: name, chosen } = select.dataset;
    const matched = new Map(Object.entries(preview?.matched ?? {})).get(name);
    const stated = matched && isLeftOver(select) ? undefined : select.dataset.stated;
    const measured = Boolean(select.closest("#states"));
    const offered = [["", !preview ? "No file yet" : measured ? "Not measured" : "Choose…"]];
    for (const heading of new Set([...headings, ...(stated ? [stated] : [])])) offered.push([heading, heading]);
    if (preview && (measured || name === "t")) offered.push([SEVERAL, measured ? "Several, a job for each…" : "Several together…"]);
    select.replaceChildren(...offered.map(([value, words]) => new Option(words, value)));
    select.value = [chosen, matched].find((wanted) => offered.some(([value]) => value === wanted)) ?? "";
  }
  find("#time_parts").parentNode.hidden = find("#times").value !== SEVERAL;
}

function plotOf({ heading, plot }) {
  if (!plot) return [];
  const [figure, line] = ["svg", "path"].map((tag) => document.createElementNS(SVG, tag));
  const attributes = { viewBox: "0 0 150 60", preserveAspectRatio: "none", role: "img", "aria-label": `Plot of ${heading}` };
  for (const [name, value] of Object.entries(attributes)) figure.setAttribute(name, value);
  line.setAttribute("d", plot.path);
  figure.append(line);
  return [figure];
}

function showPreview() {
  find("#preview").hidden = !data.preview;
  const columns = (data.preview?.columns ?? []).filter(({ kind }) => kind !== "empty");
  columns.forEach(({ heading }) => headings.add(heading));
  if (!columns.length) return;
  const rounded = (number) => Number(number.toPrecision(3));
  const head = columns.map((column) => {
    const about = column.plot ? `${rounded(column.plot.low)} to ${rounded(column.plot.high)}` : column.kind;
    const names = [element("span", {}, column.heading), element("small", {}, about)];
    return element("th", { title: column.heading }, ...names, ...plotOf(column));
  });
  const body = columns[0].cells.map((_, row) =>
    element("tr", {}, ...columns.map(({ cells }) => element("td", {}, String(cells[row] ?? "")))),
  );
  find("#preview table").replaceChildren(element("thead", {}, element("tr", {}, ...head)), element("tbody", {}, ...body));
  find("#preview ul").replaceChildren(...data.preview.notes.map((note) => element("li", {}, note)));
}

export function nameOfFiles() {
  const [first, ...others] = data.files;
  return first && first.name.slice(0, 180) + (others.length ? ` and ${others.length} more` : "");
}

export function takeFiles(files) {
  data.files = files;
  headings.clear();
  for (const select of document.querySelectorAll("[data-stated]")) select.dataset.ofEarlierFiles = "true";
  find("#filename").textContent = files.length > 1 ? `${files.length} files` : files[0].name;
  find("#label").placeholder = nameOfFiles();
  find("#drop").classList.add("filled");
  find("#several").hidden = files.length < 2;
  find("#shown").replaceChildren(...files.map((file, index) => new Option(file.name, index)));
}

/** `names` are those to find columns for, and `parameters` those that no column is to be taken for. `doses` bear on long tables. */
export async function readFile(names, parameters, doses) {
  if (!data.files.length) return;
  const select = find("#times");
  const chosen = select.dataset.chosen === SEVERAL ? listed(find("#time_parts").value) : [select.dataset.chosen];
  const times = chosen.filter((part) => part && (chosen.length > 1 || headings.has(part))).map(headingOrNumber);
  find("#filehint").textContent = "Reading…";
  data.preview = undefined;
  if (data.files.length < 2) headings.clear();
  try {
    const asked = { reading: { ...reading(), doses }, times, names, parameters };
    data.preview = await upload("/new/preview", asked, data.files[find("#shown").value]);
  } finally {
    const size = data.preview ? `${data.preview.rows.toLocaleString()} rows. ` : "";
    find("#filehint").textContent = `${size}Drop or choose another file to replace it.`;
    showPreview();
  }
  if (data.preview.errors.length) throw new Refusal(data.preview.errors);
}

export const isBatch = () => data.files.length > 1 && find("#together").value === "batch";

/** Those that the files make. In a batch, each file is a job instead. */
export function runNames() {
  if (find("#reading [name=runs]").value) return data.preview?.runs ?? [];
  return data.files.length > 1 && !isBatch() ? data.files.map(({ name }) => name.replace(/(?<=.)\.[^.]+$/, "")) : [];
}
