"""The field's benchmarks, and the methods of others that torchbal is compared with on them."""
