title: JK BMS, through esphome-jk-bms
for_cells: Give its ESPHome configuration an `mqtt` section, and a sensor for each cell_voltage.
mqtt_in: {}
cell: {model: lfp, count: 16}
signals:  # every 5 s
  current: {signal: "{device}/sensor/{instance}current/state", positive: charge, max_age_s: 35}
  pack_voltage: {signal: "{device}/sensor/{instance}total_voltage/state", max_age_s: 35}
  cells: {signal: "{device}/sensor/{instance}cell_voltage_{1..32}/state", max_age_s: 65}
  temperatures: {signal: "{device}/sensor/{instance}temperature_sensor_{1..5}/state", max_age_s: 125}
