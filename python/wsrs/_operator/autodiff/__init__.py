"""A plan's two sums as differentiable operations of other frameworks."""
