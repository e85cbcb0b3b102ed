# Thirty dull days with no full charge, and a sensor offset worth 2.4 points a day.
pack: {chemistry: lfp, cells: 16, capacity_ah: 100, soc: 0.55, temperature_c: 15}
sensors: {current_offset_a: 0.1}
step_s: 60
repeat: 30
steps:
  - {do: solar, rate_c: 0.094, load_c: 0.025}
