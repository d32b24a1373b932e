"""A function gives the same through ``args`` as on the data frame itself, or is refused."""

import datetime
import decimal
import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from scipy import sparse

import stochax as sx
from stochax._core.auditing.binding import bind
from tests.mistakes.verbs import found

A, B = np.array([3, 1, 4, 1, 5, 9]), np.array([2, 7, 1, 8, 2, 8])
MATRIX, W = np.stack([A, B], axis=1).astype(float), np.array([1.0, 10.0], np.float32)
SIZES = [f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)]
FLOATS = ["float32", "float64"]
TITLED = [name.title().replace("Ui", "UI") for name in SIZES + FLOATS]
DTYPES = {
    pd: [*SIZES, *FLOATS, *TITLED, "Sparse[float]", "Sparse[int]", object]
    + [pd.ArrowDtype(pa.type_for_alias(name)) for name in SIZES + FLOATS],
    pl: [*(getattr(pl, name) for name in TITLED), pl.Int128, pl.Decimal(9, 2)],
}


def through(function, *args, point=W):
    """What a verb computes: the audited function, which must not warn."""
    return jax.device_get(bind("function", function, point, args)(point))


def table(library, first, second):
    if library is pd:
        frame = pd.DataFrame({"a": A, "b": B}, index=range(10, 4, -1))
        return frame.astype({"a": first, "b": second})
    return pl.DataFrame({"a": A, "b": B}).cast({"a": first, "b": second})


def tables():
    dtypes = [(library, dtype) for library, each in DTYPES.items() for dtype in each]
    yield from (table(library, dtype, dtype) for library, dtype in dtypes)
    yield from (table(library, dtype, DTYPES[library][9]) for library, dtype in dtypes)
    yield pd.DataFrame({"a": [*map(decimal.Decimal, A.tolist())], "b": B.astype("float16")})
    yield pa.table(
        {"a": pa.array(A, pa.uint16()), "b": pa.array(B, pa.int8()).cast(pa.decimal128(9))}
    )


def test_every_numeric_dtype_gives_what_plain_floats_give(x64):
    def function(w, x, series):
        return x @ w, x["a"] * w[1] + x.b, x[["b", "a"]] @ w, series * w[0]

    for frame in tables():
        expected = [MATRIX @ W, 10 * A + B, MATRIX[:, ::-1] @ W, A]
        np.testing.assert_array_equal(through(function, frame, frame["a"]), expected, repr(frame))


@pytest.mark.parametrize(
    "data",
    [
        pd.DataFrame(MATRIX),
        pd.DataFrame(MATRIX, columns=["a", 7]),
        pd.DataFrame(MATRIX, columns=["a", "a"]),
        pd.DataFrame(MATRIX, columns=pd.MultiIndex.from_product([["x"], [1, 2]])),
        pd.DataFrame.sparse.from_spmatrix(sparse.csr_array(MATRIX)),
        sparse.csr_array(MATRIX),
        sparse.coo_matrix(MATRIX),
    ],
)
def test_other_tables_serve_as_a_matrix(data):
    np.testing.assert_array_equal(through(lambda w, x: x @ w, data), MATRIX @ W)


def test_dummies_and_numbered_columns_are_all_there():
    frame = pd.get_dummies(pd.DataFrame({"x": 1.0 * A, "g": [*"ababab"]}), drop_first=True)
    np.testing.assert_array_equal(through(lambda w, x: x @ w, frame), A + 10 * (np.arange(6) % 2))
    for frame in (pd.DataFrame({1: A, 0: B}), pd.DataFrame({1: A, 0: B, "note": "text"})):
        np.testing.assert_array_equal(through(lambda w, x: x[0] * w[0], frame), B)


def expressions(library, start):
    """Source code in the data alone, that ends with a number for each row or for each column."""
    reductions = ["mean()", "std()", "std(ddof=0)", "var()", "sum()", "max()", "min()"]
    reductions += ["std(axis=0)", "prod()"] * (library is pd)

    def longer(inner):
        reduced = st.builds("({}).{}".format, inner, st.sampled_from(reductions))
        return st.one_of(
            st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner | reduced),
            st.builds("({} / (1 + abs({})))".format, inner, reduced),
            st.builds("(2 - {} / 3)".format, inner),
            *[st.builds("{}.cumsum()".format, inner)] * (library is pd),
        )

    return longer(st.recursive(st.sampled_from(start), longer, max_leaves=2))


@pytest.mark.float64
@pytest.mark.parametrize(
    ("library", "start"),
    [(pd, ["x", "x[['a', 'b']]"]), (pd, ["x['a']", "x.b", "y"]), (pl, ["x['a']", "x['b']", "y"])],
    ids=["matrix", "pandas columns", "polars columns"],
)
@settings(max_examples=15)
@given(data=st.data())
def test_an_expression_has_the_value_that_its_library_gives(library, start, data):
    source = data.draw(expressions(library, start))
    frame = table(library, DTYPES[library][3], DTYPES[library][9])
    function = eval(f"lambda w, x, y: {source}")
    expected = np.asarray(function(W, frame, frame["b"]), float)
    np.testing.assert_allclose(through(function, frame, frame["b"]), expected, 1e-9, 1e-9)


@pytest.mark.parametrize("library", [pd, pl])
def test_standardising_is_by_column_wherever_the_result_goes(library):
    def standardised(w, x, k):
        z = (x - x.mean()) / x.std()
        return jnp.sum(jax.nn.relu(z * 1) * lax.dot(z, w)[:, None] * w[k["k"]][:, None])

    frame, z = (
        table(library, *DTYPES[library][8:10]),
        (MATRIX - MATRIX.mean(0)) / MATRIX.std(0, ddof=1),
    )
    bound = bind("f", standardised, W, (frame, library.DataFrame({"k": A % 2})))
    slope = jax.grad(lambda w: jnp.sum(z.clip(0) * (z @ w)[:, None] * w[A % 2][:, None]))(W)
    np.testing.assert_allclose(jax.grad(bound)(W), slope, 1e-5)


@pytest.mark.parametrize(
    "function",
    [
        lambda w, x, y: lax.dot(x, w) + y,
        lambda w, x, y: x[:, 0] * w[0] + x[2].sum() + x.shape[1] + len(x) + x.size,
        lambda w, x, y: lax.scan(
            lambda total, row: (total + row[0] @ w + row[1], row[0][1]), 0.0, (x, y)
        )[1],
        lambda w, x, y: jax.vmap(jnp.dot, (0, None))(x, w) + jnp.mean(x) + jnp.std(y),
        lambda w, x, y: (
            ((x - w) ** 2).sum() + (y * w[0]).std() + x.T @ y + x.mean(0) + x.sum(axis=None)
        ),
        lambda w, x, y: jnp.stack([row @ w for row in x]) + sum(x[k] for k in range(6))[0],
        lambda w, x, y: jnp.full(3, x.mean()) @ jnp.ones(3) * w,
        lambda w, x, y: w * isinstance(y, jax.Array) + x.at[0].set(0).reshape(-1)[:2],
        jax.jit(lambda w, x, y: lax.select(y > 2, x @ w, y)),
    ],
)
def test_a_function_that_is_written_for_arrays_still_gets_them(function):
    expected = function(jnp.array(W), jnp.array(MATRIX), jnp.array(1.0 * A))
    for frame in (pd.DataFrame(MATRIX, columns=["a", "b"]), pd.DataFrame(MATRIX)):
        np.testing.assert_allclose(through(function, frame, pd.Series(1.0 * A)), expected, 1e-6)


def test_a_frame_with_text_has_no_matrix_and_still_passes_through_jit():
    def function(w, x):
        return hasattr(x, "dtype") + jax.jit(lambda x: w[0] * x.a.std() + x.shape[0])(x)

    frame = table(pd, float, float).assign(note="text")
    assert through(lambda w, x: jax.jit(function)(w, x), frame) == pytest.approx(A.std(ddof=1) + 6)


def test_a_sum_that_must_be_one_number_is_of_all_entries():
    def logdensity(mean, x):
        return mean * x.sum() - x.size * mean**2 / 2

    frame = table(pd, float, float)
    assert sx.maximize(logdensity, 0.0, args=(frame,)).x == pytest.approx(MATRIX.mean())
    target = sx.mcmc.Target(logdensity, 0.0, args=(frame,))
    assert target.at(jnp.ones(1)).logdensity == MATRIX.sum() - 6


def test_frames_of_either_use_go_together_and_a_misspelt_column_fails_at_once():
    frames, calls = [table(pd, float, float)] * 10, []

    def mixed(w, *frames):
        calls.append(1)
        return sum(lax.dot(x, w) + y["a"] for x, y in zip(frames[:5], frames[5:], strict=True))

    np.testing.assert_array_equal(through(mixed, *frames), 5 * (MATRIX @ W + A))
    calls.clear()
    with pytest.raises(ValueError, match=r"no column 'aa'. Did you mean a"):
        sx.minimize(lambda w, *frames: calls.append(1) or frames[-1]["aa"], W, args=tuple(frames))
    assert len(calls) < 10


def csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


DAY = datetime.date(2020, 1, 1)


@pytest.mark.parametrize(
    ("data", "function", "message"),
    [
        (pl.DataFrame({"a": 1.0 * A, "day": [DAY] * 6}), lambda x: x @ W, "'day' holds dates"),
        (pd.DataFrame({"a": 1.0 * A, "day": [DAY] * 6}), lambda x: x @ W, "'day' holds dates"),
        (pd.DataFrame({"t": 1.7e9 + A, "b": B}), lambda x: x @ W, "round the column 't'"),
        (pd.DataFrame({"a": A, "g": pd.Categorical([*"ababab"])}), lambda x: x @ W, "dummies"),
        (csv("y;x\n1,5;2\n3;4", sep=";"), lambda x: x["y"], "'1,5'.*decimal comma.*decimal="),
        (pl.DataFrame({"y": ["1,5", "2,5"]}), lambda x: x["y"], "decimal_comma=True"),
        (csv("y\n1.5\n2\n?"), lambda x: x["y"], r"all numbers but for '\?'"),
        (pd.DataFrame({"\ufeffy": A}), lambda x: x["y"], "byte-order mark"),
        (pd.DataFrame({"ï»¿y": A, "g": "a"}), lambda x: x.y, "byte-order mark"),
        (csv("x, y\n1,2"), lambda x: x["y"], "' y', with a space"),
        (csv("x;y\n1;2"), lambda x: x["y"], "separator"),
        (pl.LazyFrame({"y": A}), lambda x: x["y"], r"lazy frame.*collect"),
        (table(pd, float, float), lambda x: x - x[["b", "a"]], "in one order"),
        (table(pd, float, float), lambda x: x.mean() @ lax.dot(x, W)[:2], "jnp.asarray"),
        (
            pd.DataFrame({"g": pd.Categorical([*"abc"])}).query("g != 'b'"),
            lambda x: jnp.asarray(W)[x["g"]],
            "index 2.*That is 'c'.*No row has 'b'.*remove_unused_categories",
        ),
    ],
)
def test_a_refusal_names_the_cause(data, function, message):
    with pytest.raises((TypeError, ValueError, AttributeError), match=message):
        sx.minimize(lambda w, x: w * jnp.sum(function(x)), 1.0, args=(data,))


def test_a_categorical_of_numbers_has_its_codes_everywhere_and_arithmetic_on_them_warns():
    frame = pd.DataFrame({"dose": pd.Categorical([10, 20, 10]), "x": [1.0, 2, 3]})
    reads = [lambda x, s: x["dose"], lambda x, s: s, lambda x, s: x[:, 0].astype(int)]
    for read in reads:
        args = frame, frame["dose"]
        assert through(lambda w, *x, read=read: w[read(*x)], *args).tolist() == [1, 10, 1]
        assert through(lambda w, *x, read=read: jax.nn.one_hot(read(*x), 2) @ w, *args)[1] == 10
        for use in (lambda w, k: w[0] * (k - 15), lambda w, k: w[0] * (k == 20)):
            said = found(lambda w, *x, read=read, use=use: use(w, read(*x)), W, *args)
            assert "in place of 10 and 20" in said["codes_as_numbers"]
    assert 'args[0]["dose"]' in found(lambda w, x: x @ w, W, frame)["codes_as_numbers"]
    assert not found(lambda w, x: (2 * x[:, 1]) * w[0], W, frame)
    for harmless in ([0, 1, 0], [*"aba"], [False, True, False]):
        assert not found(lambda w, s: w[0] * s, W, pd.Series(harmless, dtype="category"))


@pytest.mark.parametrize("dtype", [pl.UInt8, pl.UInt32, pl.UInt64])
def test_a_difference_of_unsigned_columns_names_its_overflow(dtype, x64):
    frame = table(pl, dtype, dtype)
    assert "of -7" in found(lambda w, x: w[0] * (x["a"] - x["b"]), W, frame)["integer_overflow"]
    assert not found(lambda w, x: w[0] * (x["a"] + x["b"] - x["b"]), W, frame)
