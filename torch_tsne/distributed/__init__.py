"""The processes that share a fit, and their exchanges."""
