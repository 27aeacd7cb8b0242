"""Runs a given loop, written for one run, for many runs at once. It knows nothing of bandits.

plain.py does so with `jax.vmap`. The fast engine rewrites the loop's trace (trace/), batches it
with the runs on the last axis (batch/), and shapes the result for a device (cpu/, gpu/).
"""
