title: BMW i3
for_cells: It sends its cells only when it is asked for them, and it needs 12 V on its wake pin.
cell_counts: 96
cell: {model: nmc, count: 96, modules: 12}
can: {dbc: bmw_i3.dbc, bitrate: 500000}
signals:
  current: {signal: Current, positive: charge}
  pack_voltage: Voltage
  cells: {signal: Cell, index: Number, first_index: 1, count: 96, max_age_s: 240}  # a sweep takes about 45 s
  cell_min: {signal: CellMin, max_age_s: 180}
  cell_max: {signal: CellMax, max_age_s: 180}
  temperatures: {signal: [Coldest, Hottest]}
diagnostics:
  period_s: 10
  pad: false
  separation_ms: 2
  channels:
    - {request_id: 0x6F1, reply_id: 0x607, target: 0x07, source: 0xF1}
    - {request_id: 0x6F4, reply_id: 0x607, target: 0x07, source: 0xF4}
  requests:
    - {message: Extremes, send: 22 DD BF}
    - {message: OneCell, send: 31 01 AD 6E, then: 31 03 AD 6E}
