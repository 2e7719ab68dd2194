"""Speed, scale and coverage, each measured beside a peer or a known answer."""
