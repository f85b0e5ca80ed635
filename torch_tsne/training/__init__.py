"""From a network to its features."""
