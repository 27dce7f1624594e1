# A heated block loses heat to the room. Only its temperature is logged; the heater's power is wanted.
label: Heater power from a logger's file
model:
  equations:
    T: (power - loss*(T - room)) / capacity
constants:
  capacity: 20 # J/K
  loss: 0.25 # W/K
  room: 21 # °C
varying:
  power: {} # The data choose the shape.
columns:
  T: Block temperature
time_unit: second
seed: 1
