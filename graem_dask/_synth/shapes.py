"""The workloads' sizes. Apart from their generator, so that `--help` can list them quickly."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Shape:
    """The sizes and noise levels of a synthetic workload."""

    users: int
    items: int
    ratings: int
    user_edges: int
    item_edges: int
    community: int  # nodes per community
    rank: int = 10
    jitter: float = 0.3  # spread inside a community, relative to the spread between them
    noise: float = 0.7  # standard deviation of the observation noise
    are_clicks: bool = False  # then `noise` is the share of them that follow popularity alone
    has_times: bool = False  # then the test rows are the latest


SHAPES = {
    # Small and very sparse: the graphs carry most of the signal.
    "planted": Shape(4_000, 4_000, 60_000, 24_000, 24_000, community=20, noise=0.3, jitter=0.1),
    # The sizes of MovieLens 20M with a 40-NN item graph, and of Yahoo Music with a 10-NN one.
    "ml20m": Shape(138_493, 27_278, 20_000_000, 0, 935_000, community=200),
    "yahoo": Shape(250_000, 300_000, 6_000_000, 0, 1_500_000, community=20),
    # A social network: a sparse Cholesky factor of this graph fills in almost completely.
    "social": Shape(1_000_000, 200_000, 30_000_000, 10_000_000, 0, community=100),
    # Many users with few ratings each: their factors, not the ratings, fill a worker's memory.
    "wide": Shape(2_000_000, 50_000, 16_000_000, 6_000_000, 0, community=50),
    # Clicks, with no ratings: a community of users favours a few communities of items.
    "clicks": Shape(3_000, 2_000, 40_000, 15_000, 8_000, community=25, noise=0.3, are_clicks=True),
    # Clicks with times, of MovieLens 20M's size, with a planted trend and order.
    "log": Shape(138_493, 27_278, 20_000_000, 0, 0, 50, noise=0.3, are_clicks=True, has_times=True),
    # The paper's Figure 2. Its generator takes the jitter as it is, and its edges from the blocks.
    "paper": Shape(400, 400, 11_200, 0, 0, community=10, rank=40, jitter=0.01, noise=0.1),
}
