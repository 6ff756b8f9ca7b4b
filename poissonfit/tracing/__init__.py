"""A function as a graph: the tracer, exact derivatives and generated code."""
