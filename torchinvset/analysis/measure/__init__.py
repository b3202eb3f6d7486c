"""`natural_measure`: where long-lived orbits spend their time, and their exponents."""
