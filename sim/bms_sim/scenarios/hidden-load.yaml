# The sensor reads currents under 2.5 A as zero, and a standby load takes 0.8 A.
pack: {chemistry: nmc, cells: 16, capacity_ah: 100, soc: 0.9}
sensors: {deadband_a: 2.5}
step_s: 60
repeat: 14
steps:
  - {do: discharge, rate_c: 0.008, hours: 20}
  - {do: discharge, rate_c: 0.2, hours: 1}
  - {do: charge, rate_c: 0.12, hours: 3}
