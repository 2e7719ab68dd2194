"""The server: who may ask, each tab's files, and the processes that do the work."""
