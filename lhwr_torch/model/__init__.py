"""The table interface: ``fit``, ``fit_formula``, ``load``, and the ``Fit`` that they return."""
