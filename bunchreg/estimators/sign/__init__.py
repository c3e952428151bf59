"""The rank test for the sign of a causal effect (Abrevaya, Hausman and Khan)."""
