"""The ways to each answer, for a checked model. Nothing here checks an argument."""
