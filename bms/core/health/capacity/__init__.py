"""One ledger of every measurement, and the capacities and the fade that follow from it."""
