"""The experiments of Zhang, Liu, Zhu and Bentley, reproduced through the public API."""
