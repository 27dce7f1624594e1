title: Epidemic in eight age groups
description: >-
  SIR in eight age groups of the given sizes. contacts[a, b] is the daily rate of infectious contacts that one of the
  group a has with the group b. All contacts are scaled by an unknown mixing. C counts infections since the last row.
units: {t: day, S: people, I: people, C: people, cases: people since the last row, mixing: share, contacts: 1/day,
  size: people, gamma: 1/day, reported: share}
model:
  definitions:
    new[a = 1..8]: mixing*S[a]*sum(contacts[a, b]*I[b]/size[b], b = 1..8)
  equations:
    S[a = 1..8]: -new[a]
    I[a = 1..8]: new[a] - gamma*I[a]
    C: sum(new[a], a = 1..8)
  outputs:
    cases: reported*C
  counters: [C]
  positive: [mixing]
summaries:
  most infectious at once: peak(sum(I[a], a = 1..8))
  share of the oldest infected: 1 - trough(S[8])/size[8]
truth:
  mixing: 1 - 0.5/(1 + exp((25 - t)/3))
start:
  S[a = 1..8]: size[a]
  I: 20
noise:
  observation:
    cases: {relative: 0.05}
request:
  constants:
    gamma: 0.2
    reported: 0.3
    size: [110000, 120000, 130000, 140000, 130000, 140000, 120000, 110000]
    contacts:
      - [0.233, 0.106, 0.046, 0.026, 0.017, 0.015, 0.011, 0.009]
      - [0.097, 0.297, 0.111, 0.049, 0.025, 0.018, 0.013, 0.01]
      - [0.039, 0.102, 0.254, 0.098, 0.04, 0.022, 0.013, 0.009]
      - [0.02, 0.042, 0.091, 0.233, 0.083, 0.036, 0.017, 0.01]
      - [0.014, 0.023, 0.04, 0.089, 0.212, 0.081, 0.029, 0.013]
      - [0.012, 0.016, 0.021, 0.036, 0.075, 0.191, 0.06, 0.022]
      - [0.01, 0.013, 0.014, 0.02, 0.032, 0.07, 0.148, 0.046]
      - [0.009, 0.011, 0.011, 0.013, 0.016, 0.028, 0.051, 0.106]
  varying:
    mixing: {}
  initial:
    S[a = 1..8]: size[a]
    I: 20
  noise:
    observation:
      cases: {relative: auto}
  observations:
    t: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29,
      30, 31, 32, 33, 34, 35, 36, 37, 38, 39, 40, 41, 42, 43, 44, 45, 46, 47, 48, 49, 50, 51, 52, 53, 54, 55, 56, 57,
      58, 59, 60, 61, 62, 63, 64, 65, 66, 67, 68, 69, 70, 71, 72, 73, 74, 75, 76, 77, 78, 79, 80, 81, 82, 83, 84, 85,
      86, 87, 88, 89, 90, 91, 92, 93, 94, 95, 96, 97, 98, 99, 100, 101, 102, 103, 104, 105]
    cases: [null, 27, 35, 48, 68, 92, 114, 167, 231, 312, 417, 569, 755, 1115, 1377, 1968, 2419, 3383, 4497, 4888,
      6149, 7172, 8992, 9412, 9233, 9332, 9316, 9694, 8282, 7103, 6113, 5957, 5057, 4647, 4210, 3859, 3434, 2947,
      2735, 2249, 2315, 2135, 1745, 1681, 1466, 1200, 1175, 1073, 900, 848, 747, 667, 658, 550, 523, 496, 403, 344,
      346, 279, 253, 227, 215, 189, 172, 161, 135, 130, 116, 94, 86, 82, 74, 66, 64, 50, 48, 46, 40, 35, 33, 28, 25,
      25, 19, 17, 16, 16, 14, 12, 10, 10, 8, 8, 8, 6, 5, 5, 5, 5, 4, 3, 3, 3, 2, 2]
