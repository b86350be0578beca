"""Dense factors, with no jitter: `cholesky` in full, and `pivoted` for low rank."""
