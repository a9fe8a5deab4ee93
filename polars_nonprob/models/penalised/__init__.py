"""Variable selection by penalised paths."""
