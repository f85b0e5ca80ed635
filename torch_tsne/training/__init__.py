"""From a network to its features, and from a training run to a page of them."""
