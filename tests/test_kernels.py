"""Each kernel against a plain NumPy twin."""

import numpy as np
import pytest
import scipy.stats
from scipy.sparse.linalg import cg

from graem_dask import _holdout
from graem_dask._kernels import edges, keys, ordering, row_cg, rows, sparse
from graem_dask._kernels.dense import column_products, combination, inner
from graem_dask._kernels.jit import NO_VECTOR
from graem_dask._kernels.lanes import LANES, padded
from graem_dask._kernels.sparse import LossTerms, SparseRows
from tests.support import triples

ROWS, OTHERS = 37, 300
COLUMNS = [1, 2, 11, 12, 15, 16, 17, 51, 64, 129, 256]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def make_table(pieces, width):
    matrix = np.concatenate(pieces)
    return np.pad(matrix, ((0, 0), (0, width - matrix.shape[1])))


def normal(rng, *shape):
    return rng.standard_normal(shape, dtype=np.float32)


@pytest.fixture
def ratings(rng):
    """Rows with gaps between them: empty ones, short ones and some of several chunks."""
    lengths = np.r_[0, 1, 64, 65, 290, rng.integers(20, size=ROWS - 6), 0]
    indices = [rng.choice(OTHERS, length + 2, replace=False) for length in lengths]
    starts = np.cumsum(np.r_[0, lengths[:-1] + 2])
    flat = np.concatenate(indices).astype(np.int32)
    return SparseRows(starts, starts + lengths, flat, normal(rng, len(flat)))


@pytest.fixture
def adjacency(rng):
    upper = np.triu(rng.random((ROWS, ROWS)) * (rng.random((ROWS, ROWS)) < 0.15), 1)
    return (upper + upper.T).astype(np.float32)


def as_rows(dense):
    own, other = np.nonzero(dense)
    indptr = np.searchsorted(own, np.arange(len(dense) + 1))
    return SparseRows.of(indptr, other.astype(np.int32), dense[own, other])


def normal_equations(ratings, other, biased, weights=None):
    own, index, target = triples([ratings])
    z = other[index].astype(np.float64)
    if biased:
        target, z[:, -1] = target - z[:, -1], 1
    if weights is not None:
        roots = triples([ratings._replace(values=weights)])[2] ** 0.5
        target, z = target * roots, z * roots[:, None]
    member = own == np.arange(ROWS)[:, None]
    gram = np.stack([z[chosen].T @ z[chosen] for chosen in member])
    return gram, member @ (z * target[:, None]), target @ target


@pytest.mark.parametrize("columns", COLUMNS)
@pytest.mark.parametrize("biased", [True, False])
@pytest.mark.parametrize(("pulled", "weighted"), [(True, False), (False, False), (True, True)])
def test_solve_rows(rng, ratings, columns, biased, pulled, weighted):
    other = normal(rng, OTHERS, columns) / max(1, columns / 16) ** 0.5
    weights = abs(normal(rng, len(ratings.indices))) if weighted else None
    diagonal = 1 + abs(normal(rng, ROWS if pulled else 1, columns))
    pull = normal(rng, ROWS, columns) if pulled else None
    solved = rows.solve_rows(
        ratings,
        make_table([other], padded(columns + 1)),
        biased,
        diagonal,
        pull,
        keep_cholesky=pulled,
        weights=weights,
    )

    gram, right, squares = normal_equations(ratings, other, biased, weights)
    blocks = gram + diagonal[:, :, None] * np.eye(columns)
    right = right + pull if pulled else right
    expected = np.linalg.solve(blocks, right[..., None])[..., 0]
    np.testing.assert_allclose(solved.solution, expected, atol=1e-4)
    assert solved.minimum == pytest.approx(squares - (expected * right).sum(), rel=1e-4)
    if pulled:
        inverse = np.linalg.solve(blocks, pull[..., None])[..., 0]
        np.testing.assert_allclose(solved.cholesky.apply_inverse(pull), inverse, atol=1e-4)
        energy = np.einsum("ia,iab,ib", pull, blocks, pull)
        assert solved.cholesky.energy(pull) == pytest.approx(energy, rel=1e-5)
        diagonals = np.linalg.inv(blocks).diagonal(axis1=1, axis2=2)
        np.testing.assert_allclose(
            solved.cholesky.inverse_diagonals(ROWS, columns), diagonals, atol=1e-4
        )


@pytest.mark.parametrize("columns", [2, 11, 17, 129])
def test_solve_rows_with_a_perturbation(rng, ratings, columns):
    other, roots = normal(rng, OTHERS, columns), 0.5 + abs(normal(rng, OTHERS))
    start, normals, pull = normal(rng, 3, ROWS, columns)
    ridge, gammas = 1 + abs(normal(rng, columns)), 3 + abs(normal(rng, ROWS))
    table = make_table([np.c_[other, roots]], padded(columns + 1))
    perturbation = rows.Perturbation(start, normals, ridge, 1.5, gammas, 3, 0.1)
    solved = rows.solve_rows(ratings, table, True, 2 * ridge[None], pull, perturbation)

    own, index, values = triples([ratings])
    z = np.c_[other[index, :-1], np.ones(len(own))] * roots[index, None]
    targets = (values - other[index, -1]) * roots[index]
    for row in range(ROWS):
        design, target = z[own == row], targets[own == row]
        error = ((target - design @ start[row]) ** 2).sum()
        level = gammas[row] / (3 + 0.1 * error)
        gram = 1.5 * level * design.T @ design
        noise = np.linalg.cholesky(gram + np.diag(ridge)) @ normals[row]
        right = 1.5 * level * design.T @ target + noise + pull[row]
        np.testing.assert_allclose(
            [solved.levels[row], solved.squared_errors[row]], [level, error], rtol=1e-3, atol=1e-4
        )
        np.testing.assert_allclose(
            solved.solution[row], np.linalg.solve(gram + np.diag(2 * ridge), right), atol=1e-3
        )


def test_normal_and_gamma_numbers_have_their_distributions():
    nodes = keys.mix(np.arange(20_000, dtype=np.uint64))
    normals = keys.normal(nodes, 3, keys.stream(0))
    np.testing.assert_allclose(np.cov(normals.T), np.eye(3), atol=0.03)
    assert scipy.stats.kstest(normals.ravel(), "norm").statistic < 0.008
    gammas = keys.gamma(nodes, np.full(len(nodes), 3.0), keys.stream(1))
    assert gammas.min() > 0
    assert scipy.stats.kstest(gammas, "gamma", (3,)).statistic < 0.015


def test_a_singular_row_stays_finite(rng, ratings):
    other = make_table([1e3 * np.tile(normal(rng, OTHERS, 1), 8)], 16)
    solved = rows.solve_rows(ratings, other, False, np.full((1, 8), 1e-9, np.float32))
    assert np.isfinite(solved.solution).all()


@pytest.mark.parametrize("columns", COLUMNS)
def test_sparse_products(rng, ratings, columns):
    other, scales = normal(rng, OTHERS, columns), normal(rng, columns)
    table = make_table([other[:100], other[100:]], padded(columns))
    own, index, values = triples([ratings])
    dense = np.zeros((ROWS, OTHERS))
    dense[own, index] = values
    product = sparse.multiply(ratings, table, scales)
    np.testing.assert_allclose(product, dense @ other * scales, atol=1e-4)
    weighted = sparse.sum_squares(ratings, table, columns, ratings.values)
    np.testing.assert_allclose(weighted, dense @ other**2, atol=2e-3)
    squares = sparse.sum_squares(ratings, table, columns, None)
    np.testing.assert_allclose(squares, (dense != 0) @ other**2, rtol=1e-5)
    np.testing.assert_allclose(
        sparse.sum_rows(ratings, table, columns), (dense != 0) @ other, atol=1e-4
    )
    np.testing.assert_allclose(column_products(other, other), (other**2).sum(axis=0), rtol=1e-5)
    np.testing.assert_allclose(sparse.degrees(ratings), dense.sum(axis=1), atol=1e-5)


@pytest.mark.parametrize("columns", COLUMNS)
@pytest.mark.parametrize("biased", [True, False])
def test_squared_error(rng, ratings, columns, biased):
    own, other = normal(rng, ROWS, columns), normal(rng, OTHERS, columns)
    table = make_table([other], padded(columns + 1))
    i, j, target = triples([ratings])
    products = own[i] * other[j]
    if biased:
        products[:, -1] = own[i, -1] + other[j, -1]
    errors = (products.sum(axis=1).clip(-1, 2) - target) ** 2
    for weights, expected in (
        (NO_VECTOR, errors.sum()),
        (abs(ratings.values), errors @ abs(target)),
    ):
        found = sparse.squared_errors(ratings, own, table, weights, biased, -1, 2).sum()
        assert found == pytest.approx(expected, 1e-5)


@pytest.mark.parametrize("count", [0, 3, 256, 1001])
def test_inner(rng, count):
    left, right = normal(rng, 2, count, 7)
    assert inner(left, right) == pytest.approx((left * right).sum(dtype=float), abs=1e-3)


def test_counting_sort(rng):
    records = rng.integers(9, size=(200, 3), dtype=np.int32)
    result, offsets = ordering.counting_sort(records, records[:, 1], 12)
    np.testing.assert_array_equal(result, records[np.argsort(records[:, 1], kind="stable")])
    np.testing.assert_array_equal(offsets, np.searchsorted(result[:, 1], np.arange(13)))
    with pytest.raises(ValueError, match="below 8"):
        ordering.counting_sort(records, records[:, 1], 8)


def test_transpose(rng):
    dense = normal(rng, ROWS, OTHERS)
    block, columns = as_rows(dense), range(2, OTHERS - 1)
    indptr, splits = np.append(0, block.stops), block.starts + rng.integers(OTHERS, size=ROWS)
    tile = ordering.transpose(indptr, splits, *block[2:], 2 * block.values, columns)
    indptr, new_splits, rows, values, weights = tile
    for row, column in enumerate(columns):
        is_late, span = column >= splits - block.starts, slice(*indptr[row : row + 2])
        np.testing.assert_array_equal(rows[span], np.argsort(is_late, kind="stable"))
        np.testing.assert_array_equal(values[span], dense[rows[span], column])
        assert span.stop - new_splits[row] == is_late.sum()
    np.testing.assert_array_equal(weights, 2 * values)


@pytest.mark.parametrize("by_user", [True, False])
def test_move_held_out_last(rng, monkeypatch, by_user):
    dense = normal(rng, ROWS, OTHERS)
    monkeypatch.setattr(_holdout, "_ENTRIES_AT_ONCE", 100)
    block, holdout = as_rows(dense), _holdout.Holdout("random", stop=0.25)
    own, other = (rng.integers(2**64, size=size, dtype=np.uint64) for size in dense.shape)
    indptr, splits = np.append(0, block.stops), np.empty(ROWS, np.int64)
    mask = holdout.of_block(indptr, block.indices, own, other, by_user)
    ordering.move_held_out_last(indptr, mask.view(np.uint8), *block[2:], splits)

    pair = (own[:, None], other) if by_user else (other, own[:, None])
    held_out = keys.pair_key(*pair) < 2**62
    assert held_out.mean() == pytest.approx(0.25, abs=0.02)
    for part, expected in (
        (block._replace(starts=splits), held_out),
        (block._replace(stops=splits), ~held_out),
    ):
        i, j, values = triples([part])
        assert sorted(zip(i, j, strict=True)) == list(zip(*np.nonzero(expected), strict=True))
        np.testing.assert_array_equal(values, dense[i, j])


def test_hash_texts():
    def twin(text):
        key = 0xCBF29CE484222325
        for byte in text:
            key = (key ^ byte) * 0x100000001B3 % 2**64
        return keys.mix(np.array([key], np.uint64))[0]

    texts = [b"", b"7", b"007", "żółw".encode()]
    offsets = np.cumsum([0, *map(len, texts)])
    hashed = keys.hash_texts(offsets, np.frombuffer(b"".join(texts), np.uint8))
    assert list(hashed) == list(map(twin, texts))


def test_uniform_numbers_are_white_and_follow_their_keys():
    nodes = keys.mix(np.arange(20_000, dtype=np.uint64))
    numbers = np.hstack(
        [keys.uniform(nodes, 3, keys.stream(*name)) for name in ((0, "a"), (1, "a"), (0, "b"))]
    )
    np.testing.assert_allclose(numbers.T @ numbers / len(nodes), np.eye(9), atol=0.03)
    np.testing.assert_array_equal(
        keys.uniform(nodes[5:9], 3, keys.stream(0, "a")), numbers[5:9, :3]
    )


def test_precision_noise(rng, adjacency):
    precision, weights = 1 + abs(normal(rng, ROWS, LANES)), abs(normal(rng, LANES))
    noise = edges.precision_noise(as_rows(adjacency[5:]), 5, weights, precision[5:], keys.stream(3))

    i, j = np.indices(adjacency.shape, dtype=np.uint64)
    bits = keys.pair_key(np.minimum(i, j) << np.uint64(32) | np.maximum(i, j), keys.stream(3))
    for lane in range(LANES):
        signs = (bits >> np.uint64(lane) & np.uint64(1)) * 2.0 - 1
        roots = np.sqrt(weights[lane] * adjacency + np.diag(precision[:, lane]))
        expected = (roots * np.where(i <= j, 1, -1) * signs).sum(axis=1)
        np.testing.assert_allclose(noise[:, lane], expected[5:], atol=1e-5)


def test_edge_covariances(rng, adjacency):
    weights, shares, samples = *abs(normal(rng, 2, LANES)), normal(rng, ROWS, LANES)
    diagonal, pulls = adjacency.sum(axis=1)[:, None] * weights + 0.5, adjacency @ samples * weights
    block = as_rows(adjacency[5:])
    result = edges.edge_covariances(
        block, 5, weights, shares, edges.Samples(samples, pulls, diagonal)
    )

    def twin(pair, lane):
        precision, x = np.diag(diagonal[:, lane]) - weights[lane] * adjacency, samples[:, lane]
        inverse = np.linalg.inv(precision[np.ix_(pair, pair)])
        return inverse[0, 1] + (x[pair] - inverse @ (precision @ x)[pair]).prod()

    pairs = np.argwhere(adjacency[5:]) + np.array([5, 0])
    expected = [[twin(pair, lane) for lane in range(LANES)] for pair in pairs] @ shares
    np.testing.assert_allclose(result, expected, atol=1e-4)


def test_combination(rng):
    start, *terms = normal(rng, 3, ROWS, 7)
    expected = start + 2 * terms[0] - 0.5 * terms[1]
    np.testing.assert_allclose(combination(start, [2, -0.5], terms), expected, atol=1e-6)


@pytest.mark.parametrize("columns", COLUMNS)
def test_edge_products(rng, adjacency, columns):
    factors = normal(rng, ROWS, columns)
    result = edges.edge_products(
        as_rows(adjacency[5:]),
        5,
        make_table([np.c_[factors, factors[:, 0]]], padded(columns + 1)),
        columns,
    )
    np.testing.assert_allclose(result, (factors @ factors.T)[5:][adjacency[5:] != 0], atol=1e-4)


@pytest.mark.parametrize("columns", [1, 16, 37, 256])
@pytest.mark.parametrize(("steps", "pulled"), [(1, True), (3, False), (60, True)])
@pytest.mark.parametrize("is_rated", [False, True])
def test_descend_rows(rng, ratings, columns, steps, pulled, is_rated):
    other = normal(rng, OTHERS, columns) / max(1, columns) ** 0.5
    weights, relaxation = abs(normal(rng, len(ratings.values))), 1 + rng.random(ROWS, "f4") / 2
    by_row, by_column = 1 + rng.random((ROWS, 4), "f4"), 0.3 + rng.random((4, columns), "f4")
    start, pull = normal(rng, 2, ROWS, columns)
    pull *= pulled
    rows = ratings if is_rated else ratings._replace(values=NO_VECTOR)
    terms = LossTerms(rows, weights, make_table([other], padded(columns)), biased=is_rated)
    diagonal, descent = row_cg.Diagonal(by_row, by_column), row_cg.Descent(steps, relaxation)
    result = row_cg.descend_rows(terms, diagonal, pull if pulled else None, start, descent)
    products = row_cg.row_products(terms, start, with_targets=True, with_images=True)

    loss = 0
    for row, span in enumerate(map(slice, ratings.starts, ratings.stops)):
        z, w, t = other[ratings.indices[span]].astype(float), weights[span], 1
        if is_rated:
            t, z[:, -1] = ratings.values[span] - z[:, -1], 1
        entries = by_row[row, :, None] * by_column.astype(float)
        matrix, right = z.T * w @ z + np.diag(entries[:3].sum(0)), w * t @ z + pull[row]
        scaling = np.diag(1 / entries.sum(0))
        right += 1e-12  # for zero, SciPy takes no step
        best, _ = cg(matrix, right, start[row], rtol=1e-12, maxiter=steps, M=scaling)
        x, errors = start[row] + relaxation[row] * (best - start[row]), z @ start[row] - t
        np.testing.assert_allclose(result.solution[row], x, atol=3e-3)
        np.testing.assert_allclose(products[row], [*w * errors @ z, w @ errors**2], 1e-3, 1e-3)
        loss += w @ (t - z @ x) ** 2 + entries[2] @ x**2
    assert result.loss == pytest.approx(loss, rel=1e-3)
    x = result.solution
    energy = (diagonal.first(2) * x**2).sum() + ((start - 2 * x) * pull).sum()
    assert result.energy == pytest.approx(energy, rel=1e-3)
