title: 48 V battery in the Luxpower dialect
like: pylon_plain
can: {dbc: ../data/dbc/luxpower.dbc}
signals:
  cell_min: Charge.CellMin
  cell_max: Charge.CellMax
  temperatures: {signal: [Measurements.Coldest, Measurements.Hottest], short_frames: true}
