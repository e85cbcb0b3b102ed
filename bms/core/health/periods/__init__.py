"""The methods that read a period of use: its capacity when the pack is first seen, and its fade from then on."""
