title: Daly BMS
for_cells: It sends only what it is asked for, and it sleeps unless its sleep time is set to 65535.
sign_is_unsettled: true  # other programs disagree with each other
address: {first: 1, last: 16, request_step: 0x100}
cell: {model: lfp, count: 16}
can: {dbc: daly.dbc, bitrate: 250000}
signals:
  current: {signal: Current, positive: charge, max_age_s: 15}
  pack_voltage: {signal: Voltage, max_age_s: 15}
  cells: {signal: "Cell_{A..C}", index: CellFrame, first_index: 1, count: 48, max_age_s: 15}
  cell_min: {signal: CellMin, number: CellMinNumber, max_age_s: 15}
  cell_max: {signal: CellMax, number: CellMaxNumber, max_age_s: 15}
  temperatures: {signal: "Temperature_{A..G}", index: TemperatureFrame, first_index: 1, count: 16, max_age_s: 15}
  reported: {soc: Soc}
diagnostics:
  period_s: 1
  listen_s: 3
  yield_s: 5
  requests:
    - {message: Status, frame_id: 0x18900140}
    - {message: Extremes, frame_id: 0x18910140}
    - {message: Cells, frame_id: 0x18950140}
    - {message: Temperatures, frame_id: 0x18960140}
