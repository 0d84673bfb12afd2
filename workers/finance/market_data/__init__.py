"""Market data: curves, cash dividends, surfaces, and the tables of a user's equation."""
