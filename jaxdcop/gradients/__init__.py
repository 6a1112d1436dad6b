"""KKT multipliers, local steps and implicit derivatives."""
