// JSON merge patches (RFC 7386), in which null removes a key.

export const isObject = (value) => value?.constructor === Object;

/** A name may be "constructor", which every object inherits. */
export const own = (object, name) => (isObject(object) && Object.hasOwn(object, name) ? object[name] : undefined);

const plain = (value) => JSON.parse(JSON.stringify(value ?? null));
const isEmpty = (value) => value === undefined || value === false || (typeof value === "object" && !Object.keys(value ?? {}).length);

export function laidOver(base, patch) {
  if (!isObject(patch)) return patch;
  const kept = Object.entries(isObject(base) ? base : {}).filter(([key]) => own(patch, key) !== null);
  const changed = Object.entries(patch).filter(([, value]) => value !== null);
  return Object.fromEntries([...kept, ...changed.map(([key, value]) => [key, laidOver(own(base, key), value)])]);
}

/** The patch that turns `from` into `to`; undefined if they are the same. What is empty need not be removed. */
export function difference(from, to) {
  if (!isObject(from) || !isObject(to)) return JSON.stringify(from) === JSON.stringify(to) ? undefined : to;
  [from, to] = [plain(from), plain(to)];
  const removal = (value) => (isEmpty(value) ? undefined : isObject(value) && !difference(value, {}) ? undefined : null);
  const changes = Object.keys({ ...from, ...to })
    .map((key) => [key, Object.hasOwn(to, key) ? difference(own(from, key), to[key]) : removal(from[key])])
    .filter(([, change]) => change !== undefined);
  return changes.length ? Object.fromEntries(changes) : undefined;
}

/** `patch` without what would undo `edits`. The keys of a prior only make sense together, so they go together. */
export function yielding(patch, edits, path = []) {
  if (edits === undefined) return patch;
  const isPrior = ["constants", "initial"].includes(path.at(-2));
  const changesShape = path.at(-2) === "varying" && ["basis", "period"].some((key) => own(edits, key) !== undefined);
  if (!isObject(patch) || !isObject(edits) || isPrior || changesShape) return undefined;
  const kept = Object.entries(patch)
    .map(([key, value]) => [key, yielding(value, own(edits, key), [...path, key])])
    .filter(([, value]) => value !== undefined);
  return kept.length ? Object.fromEntries(kept) : undefined;
}
