# A cycle a day for four months, with fast fade, and one cell that leaks.
pack:
  chemistry: nmc
  cells: 8
  capacity_ah: 100
  soc: 0.9
  fade_per_cycle: 0.001
  leaks_a: [0, 0, 0, 0, 0.003, 0, 0, 0]
step_s: 120
repeat: 120
steps:
  - {do: discharge, rate_c: 0.15, until_soc: 0.08}
  - {do: rest, hours: 6}
  - {do: charge, rate_c: 0.2}
  - {do: rest, hours: 7}
