"""The paper's closed-form methods, and the figures that judge an adjustment."""
