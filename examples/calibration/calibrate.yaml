# Once: three runs in which the heater's power was logged too. The constants are known only to a factor of five.
label: Calibration of the heated block
model:
  equations:
    T: (power - loss*(T - room)) / capacity
constants:
  capacity: {low: 4, high: 100, scale: log} # J/K
  loss: {low: 0.05, high: 1.25, scale: log} # W/K
  room: 21 # °C
varying:
  power: {}
recorded:
  power: hold # Each file has a column of that name.
seed: 1
