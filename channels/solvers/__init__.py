"""Closed forms and dynamic programs behind schedulers and bounds.

- `theory` has the paper's closed forms.
- For terminals that see their errors, `source` puts one error on a grid, and `priced` solves one
  terminal at a price for each transmission. `relaxation` finds the price that meets the budget,
  `urgency_prices` tightens its bound, and `lookup` reads the solved tables during a run.
- For linear plants, `objective` states a metric as a quadratic in the error, and `ages` turns that
  into a cost for each age. `periodic` searches the periodic schedules.
- `joint` solves a few terminals together, and `optimum` chooses the grids for it.

An InputError from a solver completes a sentence whose subject the caller supplies, as in "needs
linear plants".
"""
