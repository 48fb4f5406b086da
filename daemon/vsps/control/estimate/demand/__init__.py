"""How much demand to believe now, and to be ready for."""
