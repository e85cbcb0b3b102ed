title: Volkswagen MEB
for_cells: Its frame 0x16A954A6 has the lowest and highest cell. Check that the adapter takes CAN FD.
cell_counts: [96, 108, 84]
cell: {model: nmc, count: 96}
can: {dbc: meb.dbc, bitrate: 500000, fd: true, data_bitrate: 2000000}
signals:  # in mode 7 it is starting, and its current and voltage mean nothing
  current: {signal: Current, positive: charge, valid: Mode, valid_value: [0, 1, 2, 3, 4, 5, 6]}
  pack_voltage: {signal: Voltage, valid: Mode, valid_value: [0, 1, 2, 3, 4, 5, 6]}
  cell_min: CellMin
  cell_max: CellMax
  temperatures: {signal: [Coldest, Hottest]}
