"""The measurements, table and plots of `tuning/run compare`."""
