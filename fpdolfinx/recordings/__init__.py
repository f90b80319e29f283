"""Tables of measurements, read however they were saved."""
