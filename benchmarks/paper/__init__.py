"""The paper's experiments, with its own model (`--plain`) unless a row says otherwise."""
