import torch

# The suite runs one worker to a core.
torch.set_num_threads(1)
