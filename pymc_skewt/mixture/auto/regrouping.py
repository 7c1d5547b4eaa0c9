"""Other clusters of the same components: a level of the tree, or the user's own merges."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from pymc_skewt.model.clusters import Tree


class Clusters(NamedTuple):
    """Each component's cluster, and each cluster's name or None."""

    cluster_of: np.ndarray
    names: list[Any]

    def members(self, cluster: int) -> frozenset[int]:
        """Return one cluster's components."""
        return frozenset(np.flatnonzero(self.cluster_of == cluster).tolist())


def _is_number_in(value: Any, numbers: range) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) in numbers


def _succeeding(old: Clusters, group_of: np.ndarray) -> Clusters:
    """Number groups of components as the old clusters are. One that is unchanged keeps its name."""
    by_old_cluster = group_of[np.argsort(old.cluster_of, kind="stable")]
    number_of = {group: k for k, group in enumerate(dict.fromkeys(by_old_cluster.tolist()))}
    new = Clusters(np.array([number_of[group] for group in group_of.tolist()]), names=[])
    name_of = {old.members(k): name for k, name in enumerate(old.names)}
    return new._replace(names=[name_of.get(new.members(k)) for k in range(len(number_of))])


def _read_members(name: Any, given: Any, old: Clusters) -> list[int]:
    """Return the numbers of the clusters that the user gave one name to."""
    several = isinstance(given, Iterable) and not isinstance(given, str)
    numbers = range(len(old.names))
    members = []
    for cluster in given if several else [given]:
        if _is_number_in(cluster, numbers):
            members.append(int(cluster))
        elif isinstance(cluster, str) and cluster in old.names:
            members.append(old.names.index(cluster))
        else:
            raise ValueError(
                f"clusters[{name!r}] holds {cluster!r}, which is no cluster of the fit. Give "
                f"numbers from 0 to {numbers[-1]}, or names from label_names_."
            )
    if name is None or not members:
        raise ValueError(f"clusters must give each name some clusters, got {name!r}: {given!r}.")
    return members


def _merged(old: Clusters, wanted: Mapping[Any, Any]) -> Clusters:
    members_of = {name: _read_members(name, given, old) for name, given in wanted.items()}
    listed = [cluster for members in members_of.values() for cluster in members]
    if repeated := [cluster for cluster in listed if listed.count(cluster) > 1]:
        raise ValueError(f"clusters lists cluster {repeated[0]} twice. Give each one name.")
    if taken := [k for k, name in enumerate(old.names) if name in wanted and k not in listed]:
        raise ValueError(
            f"clusters uses the name {old.names[taken[0]]!r}, which cluster {taken[0]} has. Add "
            "that cluster to the list, or give it another name."
        )
    group_of = old.cluster_of.copy()
    for members in members_of.values():
        group_of[np.isin(old.cluster_of, members)] = members[0]
    new = _succeeding(old, group_of)
    for name, members in members_of.items():
        new.names[new.cluster_of[min(old.members(members[0]))]] = name
    return new


def regroup(old: Clusters, tree: Tree, wanted: Any) -> Clusters:
    """Return the clusters that `AutoSkewTMixture.regroup` is asked for."""
    if isinstance(wanted, Mapping):
        return _merged(old, wanted)
    if isinstance(wanted, str) and wanted == "modes":
        return _succeeding(old, tree.cut(tree.n_modes))
    if not _is_number_in(wanted, range(1, tree.n_components + 1)):
        raise ValueError(
            f"clusters must be 'modes', a dict of names, or a number from 1 to the fit's "
            f"{tree.n_components} component(s), got {wanted!r}. For more clusters than that, fit "
            "again with n_clusters."
        )
    return _succeeding(old, tree.cut(int(wanted)))


def describe_borders(cluster_of: np.ndarray, tree: Tree) -> str:
    """Say which borders between clusters are valleys."""
    mode_of = tree.cut(tree.n_modes)
    in_modes = [np.unique(cluster_of[mode_of == mode]).tolist() for mode in range(tree.n_modes)]
    together = [", ".join(map(str, clusters)) for clusters in in_modes if len(clusters) > 1]
    if not together:
        return "Every border between clusters is a valley in the rows."
    others = " The other borders are valleys." if tree.n_modes > 1 else ""
    return f"No valley parts clusters {'; or '.join(together)}.{others}"
