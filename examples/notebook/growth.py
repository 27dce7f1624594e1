"""From a plate reader's data frame to a table and a figure for a paper. Each `# %%` starts a notebook's cell."""

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import tvpfit

# A notebook has no __file__, and runs in its own folder.
here = Path(globals().get("__file__", "growth.py")).parent
plate = pd.read_csv(here / "plate.csv")
plate["Elapsed"] = pd.to_timedelta(plate["Elapsed"])

# %% Each well is a run, with a growth rate of its own. The temperature is not used, and a note says so.
request = {
    "model": {"equations": {"od": "rate*od"}, "positive": ["od"], "units": {"rate": "1/h"}},
    "varying": {"rate": {}},
    "observations": plate,
    "columns": {"od": "OD600"},
    "reading": {"runs": "Well"},
    "time_unit": "hour",
    "summaries": {"fastest": "peak(rate)", "when": "time_of_peak(rate)", "reaches 0.25": "first_time(od > 0.25)"},
    "seed": 1,
}
fit = tvpfit.fit(request, progress=True)
print(fit)

# %% The table. A3 never grows as far as 0.25, which the column 'never' tells.
out = Path("out/notebook")
out.mkdir(parents=True, exist_ok=True)
table = fit.summary()
table.to_csv(out / "summary.csv")
fit.to_frame().to_csv(out / "curves.csv", index=False)
print(table.xs("fastest", level="name")[["mean", "lower", "upper"]].round(3))

# %% The figure: each well's data and fit, above its growth rate.
figure, panels = plt.subplots(2, 3, figsize=(9, 5), sharex=True, sharey="row", layout="constrained")
for well, (above, below) in zip(fit.result.runs, panels.T, strict=True):
    tvpfit.plot(fit, "states", run=well, ax=above)
    tvpfit.plot(fit, "curves", run=well, ax=below)
    above.set(title=well, yscale="log")
    above.label_outer()
    below.label_outer()
for axes in panels[:, 1:].flat:
    axes.get_legend().remove()
figure.savefig(out / "growth.png", dpi=150)
