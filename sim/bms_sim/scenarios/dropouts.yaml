# Sensors fall silent under load, and the whole bus sleeps through a rest.
pack: {chemistry: nmc, cells: 16, capacity_ah: 100, soh: 0.9, soc: 0.9}
step_s: 2
steps:
  - {do: discharge, rate_c: 0.2, hours: 0.2}
  - {do: discharge, rate_c: 0.2, hours: 0.1, silent: current}
  - {do: discharge, rate_c: 0.2, hours: 0.1}
  - {do: discharge, rate_c: 0.2, hours: 0.1, silent: module}
  - {do: rest, hours: 1}
  - {do: drive, rate_c: 0.5, until_soc: 0.1}
  - {do: rest, hours: 0.02}
  - {do: rest, hours: 8, silent: all}
  - {do: rest, hours: 0.05}
