from jaxslots.inference.mono import read_mono

__all__ = ["read_mono"]
