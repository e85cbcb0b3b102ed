"""Prints the accuracy tables of docs/reference/accuracy.md. Usage: python -m bench.accuracy [soc] [field] [real] ..."""

import sys

from bench import ablation, capacity, fade, field, learning, makes, packs, pulses, real, soc
from bench.data import DATA

PARTS = {"soc": soc.main, "field": field.main, "capacity": capacity.main, "packs": packs.main, "pulses": pulses.main}
PARTS |= {"learning": learning.main, "real": real.main, "makes": makes.main, "fade": fade.main}
PARTS |= {"ablation": ablation.main}

if not DATA.is_dir():
    sys.exit(f"The test data is not at {DATA}. Set BMS_DATA.")
for name in sys.argv[1:] or PARTS:
    PARTS[name]()
