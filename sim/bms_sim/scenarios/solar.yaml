# A week of home storage.
pack: {chemistry: lfp, cells: 16, capacity_ah: 100, soh: 0.93, soc: 0.5, balancer_a: 0.15}
step_s: 10
repeat: 7
steps:
  - {do: solar, rate_c: 0.2, load_c: 0.035}
