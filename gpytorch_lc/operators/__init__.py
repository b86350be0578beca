"""LinearOperator subclasses: thin adapters over the numerics."""
