"""The experiments of Zhang, Liu, Zhu and Bentley, through the public API."""
