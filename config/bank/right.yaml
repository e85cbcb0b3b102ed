name: right
cell: {model: lfp, count: 16, capacity_ah: 100, min_v: 2.8, max_v: 3.55}
can: {channel: can1, dbc: victron}
signals:
  current: Measurements.Current
  cell_min: Extremes.CellMin
  cell_max: Extremes.CellMax
  pack_voltage: Measurements.Voltage
  temperatures: Measurements.Temperature
limits: {max_charge_a: 50, max_discharge_a: 100}
