title: Renault Zoe, 52 kWh
for_cells: It sends its cells every 3 s while the car or another device keeps it awake.
for_current: >-
  The scale of the current that it broadcasts is not known, so bms reads the one that must be asked for. If you have
  measured that scale, write current: {signal: CurrentCounts, unit: A, scale: ...} under signals.
sign_is_unsettled: true  # of the current that is asked for
cell_counts: 96
cell: {model: nmc, count: 96, modules: 8}
can: {dbc: zoe_ph2.dbc, bitrate: 500000}
signals:
  current: {signal: Current, positive: charge, max_age_s: 15}
  pack_voltage: Voltage
  cells: {signal: "Cell_{1..96}", max_age_s: 20}
  cell_min: CellMin
  cell_max: CellMax
  temperatures: {signal: [Coldest, Hottest], max_age_s: 120}  # another tester may ask for them seldom
diagnostics:
  period_s: 1
  listen_s: 3
  yield_s: 10
  channels: {request_id: 0x18DADBF1, reply_id: 0x18DAF1DB}
  requests:
    - {message: Amperes, send: 22 92 5D}
    - {message: ColdestCell, send: 22 90 13}
    - {message: HottestCell, send: 22 90 14}
