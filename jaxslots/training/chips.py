"""The accelerators that a step can be compiled for.

The bandwidths are from How to Scale Your Model (https://jax-ml.github.io/scaling-book/), except that the T4's links and
the A100's network are assumed. GPU latencies are from NCCL's tuning model
(https://github.com/NVIDIA/nccl/blob/01afd20a77b5804e0ecf1042509dd9d20ebf9e93/src/graph/tuning.cc).
"""

from typing import NamedTuple


class Chip(NamedTuple):
    """A TPU."""

    bfloat16_flops: float
    hertz: float
    hbm_bytes: int
    link_bytes_per_second: float = 4.5e10  # To one neighbour, one way.
    axes: int = 2  # Of its torus.


class Gpu(NamedTuple):
    """A GPU's specifications, which compiling for it and estimating its speed need."""

    name: str
    compute_capability: tuple[int, int]
    cores: int  # Streaming multiprocessors.
    fpus_per_core: int
    threads_per_core: int
    shared_bytes_per_core: int
    shared_bytes_per_block: int
    l2_bytes: int
    hertz: float
    hbm_bytes: int
    hbm_bytes_per_second: float
    link_bytes_per_second: float  # To the host's other GPUs, one way.
    link_seconds: float  # For each hop.
    network_bytes_per_second: float  # To other hosts, for each GPU.

    def target_config(self) -> str:
        """XLA's `GpuTargetConfigProto` as text, which the compiler takes in place of a device."""
        major, minor = self.compute_capability
        return f"""
            gpu_device_info {{
                cuda_compute_capability {{ major: {major} minor: {minor} }}
                core_count: {self.cores} fpus_per_core: {self.fpus_per_core} clock_rate_ghz: {self.hertz / 1e9}
                threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: {self.threads_per_core}
                block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
                registers_per_core_limit: 65536 registers_per_block_limit: 65536
                shared_memory_per_block: 49152 shared_memory_per_block_optin: {self.shared_bytes_per_block}
                shared_memory_per_core: {self.shared_bytes_per_core} l2_cache_size: {self.l2_bytes}
                device_memory_size: {self.hbm_bytes} memory_bandwidth: {round(self.hbm_bytes_per_second)}
            }}
            platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 8 }} device_description_str: "{self.name}"
        """


TPUS = {
    "v5e": Chip(197e12, 1.5e9, 16 << 30, 4.5e10, 2),
    "v5p": Chip(459e12, 1.75e9, 95 << 30, 9e10, 3),
    "v6e": Chip(918e12, 1.75e9, 32 << 30, 9e10, 2),
}

GPUS = {
    "a100": Gpu(
        name="NVIDIA A100-SXM4-80GB",
        compute_capability=(8, 0),
        cores=108,
        fpus_per_core=64,
        threads_per_core=2048,
        shared_bytes_per_core=164 << 10,
        shared_bytes_per_block=163 << 10,
        l2_bytes=40 << 20,
        hertz=1.41e9,
        hbm_bytes=79 << 30,
        hbm_bytes_per_second=2039e9,
        link_bytes_per_second=300e9,
        link_seconds=0.52e-6,
        network_bytes_per_second=25e9,
    ),
    "h100": Gpu(
        name="NVIDIA H100 80GB HBM3",
        compute_capability=(9, 0),
        cores=132,
        fpus_per_core=128,
        threads_per_core=2048,
        shared_bytes_per_core=228 << 10,
        shared_bytes_per_block=227 << 10,
        l2_bytes=50 << 20,
        hertz=1.98e9,
        hbm_bytes=79 << 30,
        hbm_bytes_per_second=3352e9,
        link_bytes_per_second=450e9,
        link_seconds=0.52e-6,
        network_bytes_per_second=50e9,
    ),
    "t4": Gpu(
        name="Tesla T4",
        compute_capability=(7, 5),
        cores=40,
        fpus_per_core=64,
        threads_per_core=1024,
        shared_bytes_per_core=64 << 10,
        shared_bytes_per_block=64 << 10,
        l2_bytes=4 << 20,
        hertz=1.59e9,
        hbm_bytes=15 << 30,
        hbm_bytes_per_second=320e9,
        link_bytes_per_second=16e9,
        link_seconds=1e-6,
        network_bytes_per_second=3e9,
    ),
}
