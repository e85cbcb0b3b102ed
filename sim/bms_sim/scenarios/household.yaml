# Two months of a solar home. Another seed gives other electrodes, wear, sensors and weather.
pack: {chemistry: lfp, cells: 16, capacity_ah: 100}
history: {use: solar, days: 60}
seed: 0
