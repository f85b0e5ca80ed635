"""Questions about a map, answered from the features: is this gap real, what is this group, and what changed?

None of them reads the map, so the clusters and selections may come from any program. Each returns a dict of NumPy
arrays, which `pandas.DataFrame` takes.
"""

from torch_tsne.inspection.centres import changes
from torch_tsne.inspection.gaps import separation
from torch_tsne.inspection.ranking import explain

__all__ = ["changes", "explain", "separation"]
