"""Labels, the time axis, and the checked observations that a fit is given."""
