# An aged pack whose label still says 100 Ah. Two rests show what it really holds.
pack: {chemistry: nmc, cells: 16, capacity_ah: 100, soh: 0.86, capacity_spread: 0.025, soc: 0.93, soc_spread: 0.015}
step_s: 4
repeat: 1000
steps:
  - {do: rest, hours: 0.35}
  - {do: drive, rate_c: 0.7, until_soc: 0.08}
  - {do: rest, hours: 0.6}
  - {do: charge, rate_c: 0.5}
  - {do: rest, hours: 0.3}
