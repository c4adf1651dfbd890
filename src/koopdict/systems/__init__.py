"""Benchmark simulators, each with its known answer."""
