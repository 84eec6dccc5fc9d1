"""Moving digits about on trees, and the products and linear systems that need it."""
