name: left
cell: {model: lfp, capacity_ah: 280, min_v: 2.8, max_v: 3.55, balancing: passive}
can: {channel: can0, dbc: ../../dbc/sim.dbc}   # put your pack's DBC here
signals:
  current: PackCurrent
  cells: {signal: "Cell_{A..C}", index: Group, count: 16}
  temperatures: Temp_*
limits: {max_charge_a: 100, max_discharge_a: 140}
