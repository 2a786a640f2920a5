"""From samples to images and back: the operator, its Hessian, and the beam."""
