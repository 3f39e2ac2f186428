"""Giving models to components, fitting them, and letting them give way."""
