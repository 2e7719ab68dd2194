"""Running a request. The command line only fills requests in, and shows their outcomes."""
