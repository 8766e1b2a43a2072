"""From the last state of a fit to the model and to what is reported."""
