"""The ensemble Kalman filter of the paper."""
