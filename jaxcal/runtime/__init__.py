"""How JAX is driven: compiling, the cache, traced functions, batching, and the settings of the host program."""
