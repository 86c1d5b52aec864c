"""The paper's experiments, repeated. docs/paper.md has the method and the results."""
