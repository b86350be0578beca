"""Cover trees against k-means++ seeding, and their growth with n."""

import numpy as np

import gpytorch_lc as lc

from .common import options, table, timed


def cloud(kind, count):
    random = np.random.default_rng(0)
    if kind == "uniform":
        return random.random((count, 2))
    centres = random.random((30, 2))
    return centres[random.integers(30, size=count)] + 0.03 * random.standard_normal((count, 2))


def against_seeding(count, seed_centres):
    for kind, radius in [("uniform", 0.05), ("clumped", 0.035)]:
        x = cloud(kind, count)
        tree, ours = timed(lambda x=x, radius=radius: clustered(x, radius), repeats=3)
        size = len(tree.points)
        seeds, theirs = timed(lambda x=x, size=size: seed_centres(x, size, random_state=0)[0])
        quality = [
            f"{lc.geometric.separation(z):.3g}, {lc.geometric.resolution(x, z):.3g}"
            for z in (tree.points, seeds)
        ]
        yield kind, size, ours, theirs, theirs / ours, "≥ 10", *quality


def clustered(x, radius):
    tree = lc.cover_tree(x, radius)
    assert len(tree.assignment) == len(x)  # It is made on first use, so count it in.
    return tree


def growth(counts):
    for kind in ("uniform", "clumped"):
        previous = None
        for count in counts:
            x = cloud(kind, count)
            tree, seconds = timed(lambda x=x: clustered(x, 0.01), 1 if count > 10**6 else 5)
            ratio = "" if previous is None else seconds / previous
            yield kind, count, len(tree.points), len(tree.levels), seconds, ratio, "≤ 13"
            previous = seconds


def main():
    count = 10**5 if options(__doc__).quick else 10**6
    clustered(cloud("uniform", 1000), 0.01)  # Loads the compiled loops.
    try:
        from sklearn.cluster import kmeans_plusplus
    except ImportError:
        print("scikit-learn is not installed, so the comparison with k-means++ is skipped.")
    else:
        header = ["data", "centres", "tree (s)", "k-means++ (s)", "ratio", "target"]
        header += ["tree: separation, resolution", "k-means++: the same"]
        table(
            f"Clustering {count:,} points in 2-D", header, against_seeding(count, kmeans_plusplus)
        )
    header = ["data", "n", "centres", "levels", "seconds", "growth", "target"]
    table("Growth at resolution 0.01", header, growth([count // 10, count, 10 * count]))


if __name__ == "__main__":
    main()
