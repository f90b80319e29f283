"""`fit`: the parameters that make a model match recorded durations or series."""
