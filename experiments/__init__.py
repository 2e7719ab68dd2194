"""The five papers, reproduced through the public interface."""
