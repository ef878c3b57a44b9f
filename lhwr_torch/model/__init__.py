"""``fit`` and ``Fit``, and what is built on them."""
