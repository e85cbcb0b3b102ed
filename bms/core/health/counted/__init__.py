"""The method `counted`: the charge that flows between one end of the pack and the other."""
