# Home storage as its owner finds it: worn, with one small cell, one that leaks, and a current sensor that is off.
pack:
  chemistry: lfp
  cells: 8
  soc: 0.75
  soc_spread: 0.005
  capacities_ah: [90.5, 89.6, 83.0, 90.9, 89.9, 90.2, 91.0, 89.3]
  leaks_a: [0, 0, 0, 0, 0, 0.015, 0, 0]
sensors: {current_offset_a: 0.2}
step_s: 120
repeat: 500
steps:
  - {do: solar, rate_c: 0.22, load_c: 0.035}
  - {do: solar, rate_c: 0.2, load_c: 0.04}
  - {do: solar, rate_c: 0.26, load_c: 0.043}
