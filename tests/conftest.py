import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

# The suite runs one worker per core, and threads that compete for a core are far slower than one.
torch.set_num_threads(1)
