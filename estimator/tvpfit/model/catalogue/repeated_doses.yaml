title: Drug clearance under repeated doses
description: >-
  A drug is swallowed in doses. It passes from the gut into the body at the rate ka, spreads over the volume V, and is
  cleared at CL. The example has a dose every 12 hours, and an assay with a detection limit.
units: {t: hour, gut: mg, body: mg, level: mg/L, CL: L/hour, ka: 1/hour, V: L, dose: mg}
model:
  equations:
    gut: -ka*gut
    body: ka*gut - CL*body/V
  outputs:
    level: body/V
  positive: [CL, V]
needs_events: true
summaries:
  area under the curve: total(level)
  highest level: peak(level)
  time of highest level: time_of_peak(level)
  average clearance: average(CL)
truth:
  CL: 3 + 4/(1 + exp((50 - t)/10))
start: {gut: 0, body: 0}
constants: {V: 30}
noise:
  observation:
    level: {relative: 0.08, limits: {low: 0.4}}
request:
  constants: {ka: 1.2, dose: 100, V: {low: 10, high: 60}}
  varying:
    CL:
      range: {low: 1, high: 15}
  start: 0
  initial: {gut: 0, body: 0}
  events:
    - {at: [0, 12, 24, 36, 48, 60, 72, 84, 96], add: {gut: dose}}
  noise:
    observation:
      level: {relative: auto, limits: {low: 0.4}}
  observations:
    t: [2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30, 32, 34, 36, 38, 40, 42, 44, 46, 48, 50, 52, 54, 56, 58,
      60, 62, 64, 66, 68, 70, 72, 74, 76, 78, 80, 82, 84, 86, 88, 90, 92, 94, 96, 98, 100, 102, 104, 106, 108]
    level: [2.738, 2.421, 2.031, 1.734, 1.4, 0.981, 3.601, 3.234, 2.602, 2.037, 1.651, 1.282, 4.081, 3.075, 2.749, 1.94,
      1.706, 1.413, 3.194, 2.796, 2.104, 1.851, 1.285, 0.849, 2.926, 2.402, 2.005, 1.235, 0.774, 0.489, 2.72, 1.857,
      1.297, 0.866, 0.584, 0.4, 2.366, 1.802, 1.014, 0.803, 0.531, 0.4, 2.618, 1.783, 0.984, 0.712, 0.46, 0.4, 2.411,
      1.664, 1.05, 0.766, 0.428, 0.4]
