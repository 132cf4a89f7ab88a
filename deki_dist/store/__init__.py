"""The run folder: keeping the journal, the checkpoint and the estimate safe, and reading them back."""
