"""What every stage builds on: parameters, the matrix of samples and their order, and the context of a fit."""
