// The list of jobs: examples in one click, and statuses that keep up.

import { acting, call, pause, showLocalTimes, upload } from "./common.js";

for (const button of document.querySelectorAll("[data-example]")) {
  button.onclick = () =>
    acting(button, async () => {
      const entry = (await call("/v1/models")).find(({ name }) => name === button.dataset.example);
      const job = await upload("/v1/jobs", { ...entry.request, label: `Example: ${entry.title}` });
      location.assign(`/jobs/${job.id}`);
    });
  // Until now, a click would have been lost.
  button.disabled = false;
}

showLocalTimes();
while (document.querySelector("[data-under-way]")) {
  await pause(2);
  const text = await fetch(location.href).then((reply) => reply.text(), () => "");
  const fresh = new DOMParser().parseFromString(text, "text/html").querySelector("#jobs");
  for (const ticked of document.querySelectorAll(".pick:checked")) fresh?.querySelector(`[value="${ticked.value}"]`)?.setAttribute("checked", "");
  if (fresh) document.querySelector("#jobs").replaceWith(fresh);
  showLocalTimes();
}
