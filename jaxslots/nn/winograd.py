from jaxtyping import Array, Float

Image = Float[Array, "batch freq time channels"]
Kernel = Float[Array, "rows columns channels features"]
LARGEST_KERNEL = 0
