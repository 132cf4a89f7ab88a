"""Python code in the model's folder as a simulator."""
