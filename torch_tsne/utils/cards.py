"""What a CUDA card has free."""

import psutil
import torch


def free_on_card(device: torch.device) -> int:
    """Return the memory that new tensors on a CUDA device can use, with what torch has cached and is not using."""
    (free, total), reserved = torch.cuda.mem_get_info(device), torch.cuda.memory_reserved(device)
    # DGX Spark and Jetson share the host's memory. CUDA counts its page cache as used, though that gives way.
    if torch.cuda.get_device_properties(device).is_integrated:
        free = max(free, min(psutil.virtual_memory().available, total - reserved))
    return free + reserved - torch.cuda.memory_allocated(device)
