"""The paper's example, put through the running service as any client would."""

import click
import httpx

from tvpfit.model.catalogue import catalogue
from tvpfit.spec.result import Result


def run_demo(url: str) -> None:
    entry = catalogue()["mass_spring"]
    click.echo("Running the paper's example. The first start compiles the numerical code, which takes a minute or so.")
    try:
        with httpx.Client(base_url=url, headers={"Prefer": "wait=60"}, timeout=120, trust_env=False) as http:
            request = entry.request | {"label": "The paper's example", "seed": 1}
            job = http.post("/v1/jobs", json=request).raise_for_status().json()
            while job["finished_at"] is None:
                job = http.get(job["links"]["self"]).raise_for_status().json()
            result = Result.model_validate_json(http.get(job["links"]["result"]).raise_for_status().content)
    except httpx.HTTPError as error:
        reason = error.response.text if isinstance(error, httpx.HTTPStatusError) else error
        click.echo(f"The example did not finish: {reason}", err=True)
        return
    lines = [f"\n{entry.title}, from {len(entry.request['observations']['t'])} noisy rows:"]
    for name, curve in result.varying.items():
        lines.append(f"  true      {name}(t) = {entry.truth[name]}")
        lines.append(f"  estimated {name}(t) =")
        waves = [f"{wave}({frequency:.3f} t)" for frequency in curve.frequencies for wave in ("sin", "cos")]
        for wave, mean, sd in zip(["", *waves], curve.coefficients.mean, curve.coefficients.sd, strict=True):
            lines.append(f"    {mean:+.3f} ± {sd:.3f}  {wave}".rstrip())
        lines.append("")
    lines += [f"The result: {url}{job['links']['result']}", f"Serving at {url} until Ctrl-C."]
    click.echo("\n".join(lines))
