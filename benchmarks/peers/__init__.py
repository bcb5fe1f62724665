"""What a careful researcher would write without this library."""
