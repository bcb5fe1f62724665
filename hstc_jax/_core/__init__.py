"""What several packages share and users do not need. Any of them may import these modules."""
