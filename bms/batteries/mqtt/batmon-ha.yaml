title: A Bluetooth BMS, through batmon-ha
for_cells: Check that the add-on is connected to the BMS.
sign_is_unsettled: true  # it follows the add-on's invert_current, which is on as it is shipped
sends_on_change: true
underscored: "[- ]"
mqtt_in: {}
cell: {model: lfp, count: 16}
signals:  # every second, and a value that has not changed every 10 s or more
  current: {signal: "{device}/soc/current", positive: charge, max_age_s: 45}
  pack_voltage: {signal: "{device}/soc/total_voltage", max_age_s: 45}
  cells: {signal: "{device}/cell_voltages/{1..32}", max_age_s: 65}
  temperatures: {signal: "{device}/temperatures/{1..8}", max_age_s: 125}
