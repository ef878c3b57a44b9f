"""The choice of ``k`` or of the radius."""
