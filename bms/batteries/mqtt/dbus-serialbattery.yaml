title: A BMS on Victron's Venus OS, through dbus-serialbattery
for_cells: Leave the driver's BATTERY_CELL_DATA_FORMAT at 1, which gives Voltages/Cell1 and so on.
sends_on_change: true
mqtt_in: {keepalive: "R/{device}/keepalive", on_change: true}
cell: {model: lfp, count: 16}
signals:  # at each change, and all of them after a keepalive that follows a silence
  current: {signal: "N/{device}/battery/{instance}/Dc/0/Current#value", positive: charge, max_age_s: 50}
  pack_voltage: {signal: "N/{device}/battery/{instance}/Dc/0/Voltage#value", max_age_s: 50}
  cells: {signal: "N/{device}/battery/{instance}/Voltages/Cell{1..32}#value", max_age_s: 65}
  temperatures:  # the first is the mean of the others
    signal:
      - "N/{device}/battery/{instance}/Dc/0/Temperature#value"
      - "N/{device}/battery/{instance}/System/{Min,Max}CellTemperature#value"
      - "N/{device}/battery/{instance}/System/Temperature{1..4}#value"
    max_age_s: 65
