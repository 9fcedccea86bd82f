"""The classes that own the kernels' arrays: reservoirs, features and adjacency. They grow, check and save them."""
