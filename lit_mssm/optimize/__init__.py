"""Newton and quasi-Newton steps on the likelihood."""
