"""Which long links a fit gets."""

from dataclasses import replace
from numbers import Integral

from torch_tsne.affinities.long_links import Links
from torch_tsne.core.params import TSNEParams

AUTO_WEIGHT = 0.175  # measured together with its division among the kinds of links
LEAST_SHARE = 0.5  # of that, on few samples; with less, the layout suffers


def _auto_weight(params: TSNEParams) -> float:
    """A lasting exaggeration or a lighter tail pulls the ends of long links together, and their classes with them.

    Dividing by the first power alone still costs .03 of the recall of 10 neighbours, at an exaggeration of 2.
    """
    return AUTO_WEIGHT / (max(1.0, params.exaggeration) * max(1.0, params.dof)) ** 2


def links_for(params: TSNEParams, is_graph: bool) -> Links | None:
    """A graph holds only each sample's neighbours, and nothing on distant pairs."""
    is_textbook = params.method == "exact" or params.variant != "tsne" or is_graph
    if isinstance(params.global_weight, str):
        links = Links(0.0 if is_textbook else _auto_weight(params), least_share=LEAST_SHARE)
    else:
        links = Links(float(params.global_weight))
    if not links.weight:
        return None
    # New links at each warm refit would move the embedding.
    draws_anew = params.warm_start and not isinstance(params.random_state, Integral)
    links = replace(links, seed=0 if draws_anew else None)
    if is_graph:
        links = replace(links, near=0.0, far=0.0)
    # A dense P has no outer neighbours, and is to be used whole.
    return replace(links, outer=0.0, thin_below=0.0) if params.method == "exact" else links
