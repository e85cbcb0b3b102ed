# A day of a car at the pace of a real bus: drive, park, CC-CV charge.
pack: {chemistry: nmc, cells: 16, capacity_ah: 100, soh: 0.92, soc: 0.85, balancer_a: 0.1}
sensors: {current_offset_a: 0.1, current_gain: 1.003}
step_s: 0.5
repeat: 1000
steps:
  - {do: drive, rate_c: 0.5, until_soc: 0.15}
  - {do: rest, hours: 2}
  - {do: charge, rate_c: 0.3}
  - {do: rest, hours: 2}
