"""Pipelines: a TOML file of data, models and outputs, run here or left running on a cluster."""

from bigglmm.pipeline.running import run, submit

__all__ = ["run", "submit"]
