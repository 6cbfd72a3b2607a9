"""Published studies: baseline tables, Kaplan–Meier curves, and indirect comparisons with them."""
