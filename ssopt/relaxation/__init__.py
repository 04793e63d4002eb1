"""The AC equations, made convex in W = V V*."""
