"""A quick, rough look at where a model's paths go. It sizes the work; no figure comes from it."""
