# An unbalanced LFP pack from the plateau to its cut-off, and to the end of a taper.
pack: {chemistry: lfp, cells: 16, capacity_ah: 100, soh: 0.9, soc: 0.6, soc_spread: 0.015}
step_s: 5
repeat: 2
steps:
  - {do: discharge, rate_c: 0.5}
  - {do: rest, hours: 1}
  - {do: charge, rate_c: 0.4}
  - {do: rest, hours: 1}
