title: Reproduction number from daily cases
description: >-
  Latent (E) and infectious (I) people, who each infect R others. C counts those who fall ill between rows. A share of
  them is reported as cases, and at weekends (days 5 and 6 of every 7) only the share weekend of that.
units: {t: day, E: people, I: people, C: people, cases: people since the last row, R: people for each case, latent: day,
  infectious: day, reported: share, weekend: share}
model:
  equations:
    E: R*I/infectious - E/latent
    I: E/latent - I/infectious
    C: E/latent
  outputs:
    cases: reported*where(mod(t, 7) >= 4.5, weekend, 1)*C
  counters: [C]
  positive: [E, I, R]
summaries:
  latest R: at(R, peak(t))
  highest R: peak(R)
  when R first falls below 1: first_time(R < 1)
  probability that R is now below 1: at(R, peak(t)) < 1
truth:
  R: 1.25 + 0.55*cos(t/16)
start: {E: 200, I: 200}
constants: {weekend: 0.6}
noise:
  observation:
    cases: {counts: poisson, relative: 0.05}
request:
  constants: {latent: 3, infectious: 4, reported: 0.5, weekend: {low: 0.2, high: 1.2}}
  varying:
    R:
      range: {low: 0.4, high: 3}
  initial:
    E: {mean: 250, sd: 100}
    I: {mean: 250, sd: 100}
  noise:
    observation:
      cases: {counts: auto}
  observations:
    t: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29,
      30, 31, 32, 33, 34, 35, 36, 37, 38, 39, 40, 41, 42, 43, 44, 45, 46, 47, 48, 49, 50, 51, 52, 53, 54, 55, 56, 57,
      58, 59, 60, 61, 62, 63, 64, 65, 66, 67, 68, 69, 70, 71, 72, 73, 74, 75, 76, 77, 78, 79, 80, 81, 82, 83, 84, 85,
      86, 87, 88, 89, 90, 91, 92, 93, 94, 95, 96, 97, 98, 99, 100, 101, 102, 103, 104, 105, 106, 107, 108, 109, 110,
      111, 112]
    cases: [null, 44, 42, 41, 54, 38, 24, 79, 73, 102, 87, 76, 54, 69, 111, 106, 135, 128, 151, 82, 102, 156, 210, 186,
      191, 217, 130, 140, 235, 242, 206, 241, 194, 148, 145, 217, 208, 214, 194, 167, 113, 110, 186, 170, 143, 181, 152,
      82, 89, 134, 112, 109, 100, 106, 64, 46, 93, 77, 82, 74, 83, 42, 45, 62, 69, 69, 65, 68, 52, 37, 74, 65, 85, 69,
      84, 63, 71, 105, 119, 106, 107, 120, 93, 81, 154, 176, 152, 144, 185, 142, 144, 234, 308, 291, 336, 377, 289, 264,
      531, 576, 597, 706, 780, 463, 537, 1041, 1132, 1229, 1428, 1508, 944, 1138, 1896]
