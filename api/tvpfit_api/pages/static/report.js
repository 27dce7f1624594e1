// A job's report: progress while it runs, cancelling and deleting.

import { acting, call, clearFaults, pause, showFaults, showLocalTimes } from "./common.js";

const { path } = document.querySelector("#job").dataset;
const bar = document.querySelector("#progress");

document.querySelector("#cancel")?.addEventListener("click", ({ target }) =>
  acting(target, () => call(`${path}/cancel`, { method: "POST" })),
);

document.querySelector("#delete")?.addEventListener("click", ({ target }) =>
  acting(target, async () => {
    if (!confirm("Delete this job with all its data?")) return;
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

showLocalTimes();
if (bar) follow();
