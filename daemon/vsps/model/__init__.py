"""The problem, its capacity models, plans, and the one evaluator that checks them."""
