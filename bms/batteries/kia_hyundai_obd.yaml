title: Kia e-Niro or Hyundai Kona, beside a tester on the OBD port
like: kia_hyundai
preference: -1
sign_is_unsettled: true  # it has only been recorded at rest
signals:
  current: {signal: AskedCurrent, max_age_s: 30}
  pack_voltage: {signal: AskedVoltage, max_age_s: 30}
  cell_min: null
  cell_max: null
  temperatures: {signal: [AskedColdest, AskedHottest], max_age_s: 180}
diagnostics: {period_s: null}  # nothing on this port says whether the car is awake, so bms never asks
