"""The paper's tests, and the condition of each neighbourhood."""
