title: Renault Zoe, up to 41 kWh
for_cells: It sends each cell only when it is asked, and only while the car or another device keeps it awake.
cell_counts: 96
cell: {model: nmc, count: 96, modules: 8}
can: {dbc: zoe_ph1.dbc, bitrate: 500000}
signals:
  current: {signal: Current, positive: charge}
  cells: {signal: "Cell_{1..96}", max_age_s: 180}
  cell_min: CellMin
  cell_max: CellMax
  temperatures: {signal: [Coldest, Hottest]}
diagnostics:
  period_s: 10
  channels: {request_id: 0x79B, reply_id: 0x7BB}
  requests:
    - {message: Cells1, send: 21 41}
    - {message: Cells2, send: 21 42}
