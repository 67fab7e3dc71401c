"""Exact totals by groups: choosing, counting and storing them, and raking estimates to them."""
