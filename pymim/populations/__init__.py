"""The trial's patients and the target population's rows, read and checked."""
