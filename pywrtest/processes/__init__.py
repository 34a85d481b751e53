"""The weighted residual process, its martingale transform, and the comparison statistics."""
