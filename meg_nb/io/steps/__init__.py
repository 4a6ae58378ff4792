"""The steps from a recording to a dataset, in the order that `load` takes them."""
