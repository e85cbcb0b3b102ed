title: BYD Atto 3
for_cells: It sends its cells only while the car or another device keeps it awake.
cell_counts: [126, 104]
cell: {model: lfp, count: 126}
can: {dbc: atto_3.dbc, bitrate: 500000}
signals:
  current: {signal: Current, positive: discharge}
  pack_voltage: Voltage
  cells: {signal: "Cell_{A..C}", index: Group, count: 126, max_age_s: 60}
  cell_min: CellMin
  cell_max: CellMax
  temperatures: {signal: [Coldest, Hottest]}
