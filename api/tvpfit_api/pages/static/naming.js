// The name of an edited job says what was changed, so that the list of jobs tells it from the one before.

import { difference, isObject, own } from "./patch.js";

const LONGEST = 200;
const MOST_TOLD = 3;
const PARTS = {
  calibration: "calibrated",
  columns: "other columns",
  events: "other events",
  initial: "other start",
  model: "other model",
  noise: "other noise",
  reading: "read otherwise",
  runs: "other runs",
  summaries: "other summaries",
  time_unit: "other unit of time",
};

export const calibrates = (request) => [request, ...Object.values(request.runs ?? {})].some((part) => Object.keys(part.recorded ?? {}).length);

function ofParameter(name, before, after) {
  const value = own(after.constants, name);
  if (own(after.varying, name)) return own(before.varying, name) ? `${name} ${after.varying[name].basis ?? "reshaped"}` : `${name} varying`;
  if (value === undefined) return [];
  if (!isObject(value)) return `${name} = ${value}`;
  return "low" in value ? `${name} ${value.low} to ${value.high}` : `${name} = ${value.mean} ± ${value.sd}`;
}

function changesInWords(before, after) {
  if (calibrates(after) && !calibrates(before)) return ["calibration"];
  const { constants, varying, label, ...others } = difference(before, after) ?? {};
  const parameters = Object.keys({ ...constants, ...varying }).flatMap((name) => ofParameter(name, before, after));
  const parts = Object.keys(others).map((key) => (after[key] === undefined ? `no ${key}` : (own(PARTS, key) ?? `other ${key}`)));
  return [...parameters, ...parts];
}

/** `before` and `after` are requests. A name that grows too long loses its start. */
export function editedName(name, before, after) {
  const changes = changesInWords(before, after);
  const told = changes.slice(0, MOST_TOLD).join(", ") + (changes.length > MOST_TOLD ? ", …" : "");
  return [...`${name} · ${told || "again"}`].slice(-LONGEST).join("");
}
