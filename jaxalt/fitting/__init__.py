"""Maximum likelihood: verdicts, profiles, resampling, intervals and storage."""
