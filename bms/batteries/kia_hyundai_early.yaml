title: Kia e-Niro or Hyundai Kona, on the car's other bus
like: kia_hyundai
preference: 0
signals:
  current: {signal: EarlyCurrent}
  pack_voltage: EarlyVoltage
  cell_min: EarlyCellMin
  cell_max: EarlyCellMax
  temperatures: {signal: [AskedColdest, AskedHottest], max_age_s: 180}
