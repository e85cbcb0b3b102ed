"""Months of ordinary use of random packs, simulated with two electrodes and no equivalent circuit."""
