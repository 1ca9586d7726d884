"""The search of de Waele (2020), as his program does it."""
