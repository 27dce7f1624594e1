// The page of a job or a batch: progress while it runs, cancelling, deleting, and the overlay.

import { acting, call, clearFaults, find, pause, showFaults, showLocalTimes } from "./common.js";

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

showLocalTimes();
if (bar) follow();
