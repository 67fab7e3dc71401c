"""A model against known answers: workloads, calibration and checks."""
