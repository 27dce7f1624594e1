"""Puts a job through `tvpfit serve` from an installed wheel. The argument is the checkout to stay out of."""

import re
import subprocess
import sys
from pathlib import Path

import httpx

import tvpfit

assert not Path(tvpfit.__file__).is_relative_to(sys.argv[1]), tvpfit.__file__
command = [Path(sys.executable).with_name("tvpfit"), "serve", "--port", "0", "--data-dir", "data"]
with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as serve:
    try:
        url = re.search(r"http://\S+", serve.stdout.readline())[0]
        with httpx.Client(base_url=url, timeout=330, trust_env=False) as http:
            request = next(entry for entry in http.get("/v1/models").json() if entry["name"] == "mass_spring")[
                "request"
            ]
            job = http.post("/v1/jobs", json=request, headers={"Prefer": "wait=300"}).json()
            assert job["status"] == "succeeded", job
            amplitude = http.get(job["links"]["result"]).json()["varying"]["force"]["coefficients"]["mean"][5]
            assert abs(amplitude - 2) < 0.2, amplitude
            # These need files that are not Python, which a wheel can lack.
            for page in (
                "/",
                "/new",
                "/static/form.js",
                "/static/report.css",
                f"{job['links']['self']}/report.html",
                "/docs",
                f"{job['links']['result']}.csv",
                f"{job['links']['self']}/plots/curves.png",
            ):
                http.get(page, follow_redirects=True).raise_for_status()
    finally:
        serve.terminate()
assert serve.returncode == 0, serve.returncode
print(f"The wheel's service found an amplitude of {amplitude:.3f}, where the truth is 2.")
