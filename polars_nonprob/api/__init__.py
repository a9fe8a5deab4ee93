"""Public functions, their argument checks and the namespace."""
