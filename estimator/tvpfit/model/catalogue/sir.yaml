title: SIR epidemic, varying transmission
description: >-
  Susceptible (S) and infectious (I) people in a population of N, with transmission rate beta and recovery rate gamma.
  C counts new infections between rows, of which a share is reported as cases.
units: {t: day, S: people, I: people, C: people, cases: people since the last row, beta: 1/day, gamma: 1/day, N: people,
  reported: share}
model:
  equations:
    S: -beta*S*I/N
    I: beta*S*I/N - gamma*I
    C: beta*S*I/N
  outputs:
    cases: reported*C
  counters: [C]
  positive: [S, I, beta]
truth:
  beta: where(t > 35.5, 0.16, 0.42)
start: {S: 1000000.0, I: 40}
noise:
  observation:
    cases: {relative: 0.1}
request:
  constants: {N: 1000000, gamma: 0.2, reported: 0.5}
  varying:
    beta:
      range: {low: 0.05, high: 1}
  initial:
    S: 1000000
    I: {mean: 50, sd: 40}
  noise:
    observation:
      cases: {relative: auto}
  observations:
    t: [0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0, 9.0, 10.0, 11.0, 12.0, 13.0, 14.0, 15.0, 16.0, 17.0, 18.0, 19.0,
      20.0, 21.0, 22.0, 23.0, 24.0, 25.0, 26.0, 27.0, 28.0, 29.0, 30.0, 31.0, 32.0, 33.0, 34.0, 35.0, 36.0, 37.0, 38.0,
      39.0, 40.0, 41.0, 42.0, 43.0, 44.0, 45.0, 46.0, 47.0, 48.0, 49.0, 50.0, 51.0, 52.0, 53.0, 54.0, 55.0, 56.0, 57.0,
      58.0, 59.0, 60.0, 61.0, 62.0, 63.0, 64.0, 65.0, 66.0, 67.0, 68.0, 69.0, 70.0, 71.0, 72.0, 73.0, 74.0, 75.0, 76.0,
      77.0, 78.0, 79.0, 80.0, 81.0, 82.0, 83.0, 84.0, 85.0, 86.0, 87.0, 88.0, 89.0, 90.0]
    cases: [null, 9.809, 12.01, 16.16, 20.3, 23.9, 28.56, 40.39, 44.42, 50.46, 81.15, 85.96, 118.9, 144.4, 167.5, 205.1,
      214.8, 358.3, 401.0, 483.8, 555.9, 696.7, 930.8, 1190.0, 1426.0, 2005.0, 1785.0, 2455.0, 3315.0, 4513.0, 5240.0,
      5468.0, 6197.0, 9032.0, 10650.0, 13420.0, 7706.0, 4933.0, 3499.0, 3979.0, 3881.0, 3510.0, 3342.0, 2888.0, 2717.0,
      2286.0, 2175.0, 2019.0, 2002.0, 1590.0, 1716.0, 1419.0, 1612.0, 1504.0, 1119.0, 1037.0, 1013.0, 855.7, 752.5, 913.1,
      854.7, 709.1, 625.1, 604.7, 551.2, 498.9, 451.7, 491.6, 340.6, 344.0, 317.2, 280.1, 273.3, 240.2, 225.4, 154.3,
      191.6, 169.8, 147.4, 153.6, 151.1, 141.7, 85.56, 100.2, 93.84, 81.46, 76.03, 67.37, 70.32, 69.22, 58.45]
