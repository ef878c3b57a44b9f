"""The table interface: arrays or pandas in, labelled pandas out, float64 inside."""
