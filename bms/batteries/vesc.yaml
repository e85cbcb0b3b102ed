title: VESC or ENNOID BMS
for_cells: Turn on its status messages on CAN.
sign_is_unsettled: true  # no recording of it could be had
address: {first: 0, last: 254, usual: 10}
cell: {model: nmc, count: 12}
can: {dbc: vesc.dbc, bitrate: 500000}
signals:
  current: {signal: Current, positive: discharge}
  pack_voltage: Voltage
  cells: {signal: "Cell_{A..C}", index: FirstCell, stride: 1, count: 96, short_frames: true}
  cell_min: CellMin
  cell_max: CellMax
  temperatures:
    - {signal: "Temperature_{A..C}", index: FirstTemperature, stride: 1, count: 24, short_frames: true}
    - {signal: Hottest, short_frames: true}
