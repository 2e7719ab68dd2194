"""What a worker does with a job: it makes requests for `jaxalt.analysis`, and renders their outcomes."""
