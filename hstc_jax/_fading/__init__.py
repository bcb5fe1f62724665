"""The family of distributions behind `channel`, on plain arrays."""
