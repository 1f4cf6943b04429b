"""A trial without its design: what the allocation methods and the statistics need to know of it."""
