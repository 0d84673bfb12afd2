"""Counter-based random streams, and the stages that turn them into draws."""
