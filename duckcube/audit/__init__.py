"""A model against exact answers: calibration, cube_check and cube_audit."""
