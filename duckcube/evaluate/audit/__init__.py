"""cube_audit: `dashboard` draws charts, `asking` answers them, `scores` marks each and `report` sums up."""
