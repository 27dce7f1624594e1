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
summaries:
  highest reproduction number: peak(beta/gamma)
  when the effective one first falls below 1: first_time(beta*S/(gamma*N) < 1)
  most infectious at once: peak(I)
  time of that peak: time_of_peak(I)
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
    t: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29,
      30, 31, 32, 33, 34, 35, 36, 37, 38, 39, 40, 41, 42, 43, 44, 45, 46, 47, 48, 49, 50, 51, 52, 53, 54, 55, 56, 57,
      58, 59, 60, 61, 62, 63, 64, 65, 66, 67, 68, 69, 70, 71, 72, 73, 74, 75, 76, 77, 78, 79, 80, 81, 82, 83, 84, 85,
      86, 87, 88, 89, 90, 91, 92, 93, 94, 95, 96, 97, 98, 99, 100, 101, 102, 103, 104, 105]
    cases: [null, 10, 12, 16, 20, 20, 29, 37, 45, 54, 68, 81, 120, 126, 180, 194, 278, 373, 349, 463, 563, 853, 976,
      1065, 1335, 1749, 2635, 2786, 3048, 3404, 4890, 5317, 6725, 8182, 10066, 11513, 8092, 4555, 3537, 4301, 4190,
      3205, 3401, 2958, 2265, 2482, 2363, 1898, 1920, 1702, 1545, 1713, 1364, 1406, 1445, 1086, 901, 1035, 766, 716,
      657, 675, 590, 557, 557, 448, 470, 429, 321, 301, 314, 288, 261, 279, 198, 206, 216, 185, 159, 159, 129, 123,
      133, 87, 83, 82, 97, 83, 66, 57, 67, 47, 47, 55, 43, 35, 34, 32, 36, 28, 27, 28, 20, 18, 17, 17]
