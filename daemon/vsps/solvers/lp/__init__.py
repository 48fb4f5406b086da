"""The problem as arrays, and HiGHS."""
