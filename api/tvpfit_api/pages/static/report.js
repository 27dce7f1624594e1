// The page of a job or a batch: progress while it runs, cancelling, deleting, the overlay, and further summaries.

import { acting, call, clearFaults, find, pause, refusal, showFaults, showLocalTimes } from "./common.js";
import { editedName } from "./naming.js";
import { fillSummaries, offerSummaries, summaries } from "./summaries.js";

const { path, kind } = document.querySelector("#job").dataset;
const bar = document.querySelector("#progress");

document.querySelector("#cancel")?.addEventListener("click", ({ target }) =>
  acting(target, () => call(`${path}/cancel`, { method: "POST" })),
);

document.querySelector("#delete")?.addEventListener("click", ({ target }) =>
  acting(target, async () => {
    if (!confirm(`Delete this ${kind} with all its data?`)) return;
    await call(path, { method: "DELETE" });
    location.replace("/");
  }),
);

async function follow() {
  for (;;) {
    try {
      const job = await call(path, { headers: { Prefer: "wait=1" } });
      if (job.finished_at) return location.reload();
      clearFaults();
      bar.value = job.progress;
      if (job.status === "running") {
        document.querySelector("#stage").textContent = `Fitting: ${Math.floor(100 * job.progress)} %`;
        Object.assign(document.querySelector(".status"), { className: "status running", textContent: "Running" });
      }
    } catch (error) {
      clearFaults();
      showFaults(error);
      await pause(3);
    }
  }
}

async function offerHeadings(details) {
  const select = details.querySelector("[name=overlay]");
  const chosen = select.value;
  const headings = await call(details.dataset.headings);
  select.replaceChildren(select.options[0], ...headings.map((each) => new Option(each, each, false, each === chosen)));
}

const overlay = find("#overlay");
// Only when asked for, as it reads the job's file again.
overlay?.addEventListener("toggle", () => overlay.open && offerHeadings(overlay).catch(showFaults));
overlay?.addEventListener("change", ({ target }) => target.form.submit());

async function askForSummaries() {
  const asked = summaries();
  if (!Object.keys(asked).length) throw refusal("summaries", "Add a summary first.");
  const label = editedName(find("h1").textContent, { summaries: JSON.parse(ask.dataset.asked) }, { summaries: asked });
  const headers = { "Content-Type": "application/json" };
  const { id } = await call(`${path}/summaries`, { method: "POST", headers, body: JSON.stringify({ summaries: asked, label }) });
  location.assign(`/jobs/${id}${location.search}#answers`);
}

const ask = find("#ask");
if (ask) {
  offerSummaries(JSON.parse(ask.dataset.changing));
  fillSummaries(JSON.parse(ask.dataset.asked));
  ask.onsubmit = (event) => {
    event.preventDefault();
    acting(ask.querySelector(".primary"), askForSummaries);
  };
}

showLocalTimes();
if (bar) follow();
