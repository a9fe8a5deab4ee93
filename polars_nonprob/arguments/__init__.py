"""From the arguments that several methods share to their models, and to a fit."""
