// What every page's script needs. Users' text only ever goes into the page as text nodes.

export const find = (selector) => document.querySelector(selector);

/** Faults, each a {field, message} as in the service's problem documents. */
export class Refusal extends Error {
  constructor(faults) {
    super(faults[0].message);
    this.faults = faults;
  }
}

export const refusal = (field, message) => new Refusal([{ field, message }]);

export async function call(path, options = {}) {
  const reply = await fetch(path, options).catch(() => {
    throw refusal("", "The service does not answer. Nothing is lost; try again in a moment.");
  });
  const body = await reply.json().catch(() => ({}));
  if (reply.ok) return body;
  if (reply.status === 401) throw refusal("", "Your key is not accepted. Sign in again in another tab, then retry.");
  if (body.errors?.length) throw new Refusal(body.errors);
  throw refusal(reply.status === 413 ? "file" : "", body.detail ?? `The service answered ${reply.status}.`);
}

export function upload(path, spec, ...files) {
  const body = new FormData();
  body.append("spec", JSON.stringify(spec));
  for (const file of files) body.append("file", file, encodeURIComponent(file.name));
  return call(path, { method: "POST", body });
}

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** The element whose `data-field` lists the longest start of `field`. */
export function homeOf(field) {
  const homes = [...document.querySelectorAll("[data-field]")];
  // Spaces part the list, so in the name of a run or a summary they are written as underscores.
  for (let parts = field.replaceAll(" ", "_").split("."); ; parts.pop()) {
    const home = homes.find((each) => each.dataset.field.split(" ").includes(parts.join(".")));
    if (home) return home;
  }
}

export function clearFaults(within = document) {
  within.querySelectorAll(".error").forEach((error) => error.remove());
  within.querySelectorAll(".faulty").forEach((home) => home.classList.remove("faulty"));
}

/** Puts each fault beside its field, and returns the first message. */
export function showFaults(error) {
  if (!error.faults) throw error;
  return error.faults.map(({ field, message }) => {
    const home = homeOf(field);
    const general = field && (home.dataset.field === "" || (home.querySelector("#more") && field !== "more"));
    const text = general ? `${field}: ${message}` : message[0].toUpperCase() + message.slice(1);
    const shown = element("p", { className: "error", role: "alert" }, text);
    // An option's own cell is too narrow for a sentence.
    (home.closest(".options") ?? home).append(shown);
    home.classList.add("faulty");
    home.closest("details")?.setAttribute("open", "");
    return shown;
  })[0];
}

/** Runs `action` with the button disabled meanwhile, and shows what goes wrong. */
export async function acting(button, action) {
  clearFaults();
  button.disabled = true;
  try {
    await action();
  } catch (error) {
    showFaults(error).scrollIntoView({ block: "center" });
  } finally {
    button.disabled = false;
  }
}

export function showLocalTimes() {
  for (const time of document.querySelectorAll("time")) {
    time.textContent = new Date(time.dateTime).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
  }
}

export const pause = (seconds) => new Promise((resolve) => setTimeout(resolve, 1000 * seconds));

// A figure says that it is being drawn, or why it could not be.
for (const frame of document.querySelectorAll(".frame[data-state]")) {
  const image = frame.querySelector("img");
  image.decode().then(
    () => delete frame.dataset.state,
    () => call(image.currentSrc || image.src).then(() => delete frame.dataset.state, (error) => (frame.dataset.state = error.message)),
  );
}

function offerComparison() {
  if (find("#compare")) find("#compare").disabled = document.querySelectorAll(".pick:checked").length < 2;
}
document.addEventListener("change", offerComparison);
addEventListener("pageshow", offerComparison);
