# The simulator's pack, on vcan0: `bms sim` in one terminal, `bms run --config config/sim.yaml` in another.
name: sim
cell: {model: nmc, capacity_ah: 100, min_v: 2.7}
can: {interface: socketcan, channel: vcan0, dbc: ../dbc/sim.dbc}
signals:
  current: {signal: PackCurrent, positive: charge, max_age_s: 10}
  cells: {signal: "Cell_{A..C}", index: Group, count: 16}
  temperatures: Temp_*
  pack_voltage: PackVoltage
can_out: {base_id: 0x660}
mqtt: {host: localhost}
