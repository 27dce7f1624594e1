# From then on: the same equations, with the constants left to the calibration.
label: Power, with a calibrated band
model:
  equations:
    T: (power - loss*(T - room)) / capacity
constants:
  room: 21
varying:
  power: {}
seed: 1
