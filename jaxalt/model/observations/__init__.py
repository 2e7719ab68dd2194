"""What a test records of its units: their lives, or readings of their wear."""
