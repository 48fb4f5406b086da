"""Demand traces for replay."""
