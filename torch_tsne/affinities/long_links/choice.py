"""Which long links a fit gets."""

from dataclasses import replace
from numbers import Integral

from torch_tsne.affinities.long_links import Links
from torch_tsne.core.params import TSNEParams

AUTO_WEIGHT = 0.175  # measured together with its division among the kinds of links


def links_for(params: TSNEParams, is_graph: bool) -> Links | None:
    """A graph holds only each sample's neighbours, and nothing on distant pairs."""
    is_textbook = params.method == "exact" or params.variant != "tsne" or is_graph
    weight = params.global_weight
    if not (weight := (0.0 if is_textbook else AUTO_WEIGHT) if isinstance(weight, str) else float(weight)):
        return None
    # New links at each warm refit would move the embedding.
    draws_anew = params.warm_start and not isinstance(params.random_state, Integral)
    links = Links(weight, seed=0 if draws_anew else None)
    if is_graph:
        links = replace(links, near=0.0, far=0.0)
    # A dense P has no outer neighbours, and is to be used whole.
    return replace(links, outer=0.0, thin_below=0.0) if params.method == "exact" else links
