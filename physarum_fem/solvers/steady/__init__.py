"""The methods that reach a steady state, and the choice between them."""
