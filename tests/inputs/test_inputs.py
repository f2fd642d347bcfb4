"""Plants and files as people type and save them."""

import math

import control
import jax.numpy as jnp
import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io, signal, sparse

import sweep
from oracles import third_party, unit_parameters
from sweep.inputs.matrices import builtin_names, to_array, to_poles
from sweep.inputs.parser import parse
from sweep.inputs.values import Algebra
from sweep.model.study import read_study

A_AND_B = {"a": {"nominal": 2, "scale": 1}, "b": {"nominal": 5, "scale": 1}}


def nominal(plant):
    return plant._family.at(plant._family.nominal)


def row(text):
    algebra = Algebra()
    return (
        parse(text, algebra, builtin_names(algebra) | {"a": algebra.number(2.0), "b": algebra.number(5.0)})
        .constant()
        .tolist()
    )


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("[1 -2]", [[1, -2]]),
        ("[1 - 2]", [[-1]]),
        ("[1-2]", [[-1]]),
        ("[1, - 2]", [[1, -2]]),
        ("[a (b+1)]", [[2, 6]]),
        ("[a (b -1) max(a, -b) -a *b]", [[2, 4, 2, -10]]),
        ("A = [1 2 ... more\n 3 % first\r\n 4, 5, 6;\n];", [[1, 2, 3], [4, 5, 6]]),
        ("[1 2\n%{\n7 7\n%}\n3 4]", [[1, 2], [3, 4]]),
        ("1 -2\n-3 -4", [[1, -2], [-3, -4]]),
        ("[-2^2 2^-1 2**3 (-2)^2 -a^2 1/2/4]", [[-4, 0.5, 8, 4, -4, 0.125]]),
        ("[1e-3 .5 1E3 5. 1./a 2.*a]", [[1e-3, 0.5, 1e3, 5, 0.5, 4]]),
        ("[−1\u00a0a² 2×3 10⁻¹]", [[-1, 4, 6, 0.1]]),
        ("［２＊（a－1），3］", [[2, 3]]),
        ("[1 2]'", [[1], [2]]),
        ("A =\n\n   1.0e+03 *\n\n   -0.5    2\n    0   -3\n", [[-500, 2000], [0, -3000]]),
        ("1.0e+03 * ...\n -0.5 2\n 0 -3", [[-500, 2000], [0, -3000]]),
        ("1.0e+03 * 2 - 1", [[1999]]),
        ("2*a 1\n0 1", [[4, 1], [0, 1]]),
        ("[zeros(1,2) 7; eye(2)*a [1 2]']", [[0, 0, 7], [2, 0, 1], [0, 2, 2]]),
        ("diag([a b]) * [1; 1] / 2", [[1], [2.5]]),
    ],
)
def test_text_is_read_as_matlab_reads_it(text, value):
    assert row(text) == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2k", 'Did you mean "2\\*k"'),
        ("[1 2a]", "row 1, column 2: an operator is missing"),
        ("a^b^a", "brackets"),
        ("[1 2; 3]", "row 2 has 1 entry"),
        ("[1 2; 3 sine(a)]", 'row 2, column 2: unknown function "sine". Did you mean'),
        ("1,5", "decimals"),
        ("1000 * -1 2\n 0 -3", "first entry or all"),
        ("Columns 1 through 2\n 1 2\n Column 3\n 3", "mat2str"),
        ("log10(a)", "log.10."),
        ("1d3", "1e3"),
        ("plant.mat", "file = "),
        ("20%", "comment"),
        ("[1 2", "never closed"),
        ("__import__('os')", "unknown function"),
        ("9^(9^(9^9))", "not finite"),
        ("(" * 10_000 + "1" + ")" * 10_000, "nested"),
        ("zeros(1e9)", "limit"),
        ("1/0", "zero"),
        ("2j", "complex"),
        ("[1 2] + 1", "cannot be added"),
        ("", "empty"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_text_is_refused_with_its_cause(text, message):
    with pytest.raises(sweep.InputError, match=message):
        row(text)


WORDS = [
    *"[]()[]();,\n+-*/^'=%±  ",
    "...",
    ".*",
    "a",
    "b",
    "1",
    "0",
    "2.5",
    "1e308",
    "2j",
    "sqrt(",
    "max(",
    "eye(",
    "diag(",
    "zeros(",
    "pi",
]


@settings(max_examples=1500, deadline=None, derandomize=True, database=None)
@given(st.lists(st.sampled_from(WORDS), max_size=14).map("".join) | st.text(max_size=12))
@pytest.mark.slow
def test_parsers_return_a_value_or_an_input_error(text):
    for read in (to_poles, to_array, lambda text: nominal(sweep.Plant(A=text, parameters=A_AND_B)).A):
        try:
            assert isinstance(read(text), np.ndarray)
        except sweep.InputError as error:
            assert str(error)


EXPRESSIONS = st.recursive(
    st.sampled_from(["a", "b", "3.0", "0.25"]),
    lambda inner: (
        st.tuples(inner, st.sampled_from("+-*/"), inner).map(" ".join)
        | inner.map("({})".format)
        | inner.map("-cos({})**2".format)
    ),
)


@pytest.mark.slow
@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(EXPRESSIONS)
def test_expressions_mean_what_sympy_says(text):
    value = sympy.sympify(text, rational=True).subs({"a": sympy.Rational(2.1), "b": sympy.Rational(5.3)}).evalf()
    if value.is_finite and "/ (" not in text:
        family = sweep.Plant(A=text, parameters=A_AND_B)._family
        assert family.at(np.array([2.1, 5.3])).A.item() == pytest.approx(float(value), abs=1e-9)


def test_poles_and_names():
    assert to_poles(["-5+2j", "-5 - 2i", "−1±2j", -3, "-1 +/- j"]).tolist() == [
        -5 + 2j,
        -5 - 2j,
        -1 + 2j,
        -1 - 2j,
        -3,
        -1 + 1j,
        -1 - 1j,
    ]
    assert to_poles("[-1 -5±2j]").tolist() == [-1, -5 + 2j, -5 - 2j]
    names = ["lambda", "I", "E", "gamma", "beta", "gain", "γ1", "k_1", "t", "i", "µ"]
    plant = sweep.Plant(A=" + ".join(names).replace("µ", "μ"), parameters={name: {"range": [0, 2]} for name in names})
    assert len(names) == nominal(plant).A and not plant._family.time_varying


@pytest.mark.filterwarnings("ignore:JAX cannot trace")
def test_every_form_of_one_plant(tmp_path):
    A0, A1 = np.array([[0, 1], [0, -0.5]]), np.array([[0, 0], [-0.5, 0]])
    io.savemat(tmp_path / "plant.mat", {"model": {"A0": A0}, "A1": sparse.csc_array(A1)})
    np.savez(tmp_path / "plant.npz", A0=A0, A1=A1)
    (tmp_path / "A1.csv").write_text("0;0\n-0,5;0\n")
    k, parameters = sympy.Symbol("k"), {"k": {"range": [-1, 7]}}

    def stored(A0, A1):
        return sweep.Plant(A="A0 + k*A1", constants={"A0": A0, "A1": A1}, parameters=parameters)

    plants = [
        sweep.Plant(A=[["0", 1], ["-w", -0.5]], constants={"w": "k/m", "m": 2}, parameters=parameters),
        sweep.Plant(A=sympy.Matrix([[0, 1], [-k / 2, -sympy.Rational(1, 2)]]), parameters=parameters),
        sweep.Plant(mass=2, damping=1, stiffness="k", parameters=parameters),
        sweep.Plant(polynomial="[2 1 k]", parameters=parameters, dt=0),
        sweep.Plant(polynomial=sympy.Poly("2*s^2 + s + k", sympy.Symbol("s")), parameters=parameters),
        sweep.Plant(A="[0 1; -k -1]", E="diag([1 2])", parameters=parameters),
        stored({"file": tmp_path / "plant.mat", "name": "model.A0"}, {"file": tmp_path / "plant.mat"}),
        stored({"file": tmp_path / "plant.npz"}, {"file": tmp_path / "A1.csv"}),
        sweep.Plant.from_function(lambda k: {"A": jnp.array([[0, 1], [-k / 2, -0.5]])}, parameters),
        sweep.Plant.from_function(lambda k: control.ss(A0 + k * A1, [[0], [1]], [[1, 0]], 0), parameters),
        sweep.Plant.from_function(lambda k: signal.StateSpace(A0 + k * A1, [[0], [1]], [[1, 0]], 0), parameters),
    ]
    for plant in plants:
        assert np.array_equal(nominal(plant).A, A0 + 3 * A1)
    for plant in plants[-3:-1]:
        data = sweep.verify(plant, samples=sweep.Samples(count=1500)).data
        assert (data["stable"] == (data["theta"][:, 0] > 0)).all()
    assert sweep.Plant.from_system(control.tf(1, [1, 0.5], 0.1))._family.dt == 0.1


def test_functions_that_differ_only_in_a_captured_value_are_different_plants():
    def share(offsets):
        plant = sweep.Plant.from_function(lambda x: {"A": jnp.diag(x + offsets)}, unit_parameters("x"))
        offsets += 9
        return sweep.verify(plant, samples=sweep.Samples(method="grid", count=2000)).summary["probability"]

    assert (share(np.array([0.0, -1])), share(np.array([0.5, -1]))) == (0.5, 0.25)


def catches_the_tracer(x):
    try:
        return {"A": math.floor(float(x) / 9) - 0.5}
    except Exception:
        return {"A": -0.5}


def looks_at_the_type(x):
    return {"A": x - 9 if isinstance(x, float) else -1.0}


@pytest.mark.parametrize("function", [catches_the_tracer, looks_at_the_type])
def test_a_function_that_misleads_the_tracer_is_called_with_numbers(function):
    plant = sweep.Plant.from_function(function, {"x": {"nominal": 2, "scale": 1}})
    with pytest.warns(UserWarning, match="cannot trace"):
        data = sweep.verify(plant, samples=sweep.Samples(points=[[2], [10]])).data
    assert data["stable"].values.tolist() == [True, False]


def test_input_that_could_be_misread_is_refused(tmp_path):
    io.savemat(only := tmp_path / "only.mat", {"A": -np.eye(2)})
    with pytest.raises(sweep.InputError, match='there is no matrix "B"'):
        sweep.Plant(A={"file": only}, B={"file": only})
    (table := tmp_path / "C.csv").write_text("0,1\n1.0,0.0\n")
    with pytest.raises(sweep.InputError, match="pandas"):
        to_array({"file": table})
    table.write_text("0,1\n-2.5,-0.3\n")
    assert to_array({"file": table}).tolist() == [[0, 1], [-2.5, -0.3]]
    for name in "EI":
        with pytest.raises(sweep.InputError, match="sympy's own constant"):
            sweep.Plant(A=sympy.sympify(f"Matrix([[-{name}]])"), parameters=unit_parameters(name))


STUDY = (
    '# Température\n[parameters]\nk = { range = [1, 3] }\n[plant]\nA = """[0 1\n-k -1]"""\nB = [[0], [1]]\n[verify]\n'
)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_study_encodings(tmp_path, encoding):
    (tmp_path / "clean.toml").write_bytes(STUDY.encode())
    (tmp_path / "saved.toml").write_bytes(STUDY.replace("\n", "\r\n").encode(encoding))
    assert read_study(tmp_path / "saved.toml").key == read_study(tmp_path / "clean.toml").key


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ('plant.B=[[0], ["1/kk"]]', 'plant.B, row 2, column 1: unknown name "kk". Did you mean "k"'),
        ("plant.B=[0 1]", "plant.B: it is 1 x 2, but needs 2 rows.*transposed"),
        ("plant.A=[[0, 1], [2]]", "plant.A: row 2 has 1 entry"),
        ("samples.cuont=5", 'samples.cuont: unknown key. Did you mean "count"'),
        ("samples.count=1.5", "samples.count: 1.5 is not a whole number"),
        ("samples.count=true", "samples.count"),
        ("samples.method=sobel", "samples.method.*sobol"),
        ("raduis.norm=2", 'raduis: unknown table. Did you mean "radius"'),
        ("radius.norm=1", "radius.norm"),
        ('constants={a = "b", b = "2*a"}', "constants.a: it is defined in a circle: a -> b -> a"),
        ("parameters.k.range=[3, 1]", "parameters.k.range"),
        ("parameters.k=3", "parameters.k: .*constants"),
        ('controller={law = "stat", poles = [-1, -2]}', 'controller.law: .*Did you mean "state"'),
        ('controller={law = "state", poles = [-1, "-2+1j"]}', "controller.poles: .*conjugate"),
        ('controller={law = "state", gain = [1, 2, 3]}', "controller.gain: it is 3, but must be 1 x 2"),
        ('controller={law = "state", poles = [-1, -2], X = 1}', "controller.X: it does not go with"),
        ("tune={}", "tune: it needs the integral law"),
        ("plant.A=[0 1; -k*t -1]", "verify: the plant depends on t"),
        ('plant.A={file = "none.mat"}', "plant.A: none.mat: there is no such file"),
        ("samples={method = 'grid', count = 1e13}", "samples.count: the limit"),
    ],
)
def test_messages_name_the_file_the_key_and_the_cause(tmp_path, setting, message):
    (tmp_path / "tank.toml").write_text(STUDY)
    with pytest.raises(sweep.InputError, match=f"tank.toml: {message}"):
        read_study(tmp_path / "tank.toml", [setting])


def listed(tmp_path, text, encoding="utf-8", **keys):
    (tmp_path / "points.csv").write_bytes(text.encode(encoding))
    return sweep.Samples(file=tmp_path / "points.csv", **keys)._keys.listed(["m", "γ"]).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "m,γ\n1.5,-2\n3,0.25\n",
        "# m γ\n1.5 -2\n# 7 7\n3 0.25\n",
        "Γ;M\r\n-2;1,5\r\n0,25;3\r\n",
        "Run 7, by the lab\n\nnote\tm (kg)\tγ\na\t1,5\t−2\n\t\t\nb\t3\t2,5E-1\n",
        'sep=;\n"m";"γ"\n"1.5";"-2"\n"3";".25"',
        "  m    γ\n1.5   -2 \n  3 0.25\n",
        'm,γ,\n"1,5",-2,\n3,"0,25",\n',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_tables_as_people_save_them(tmp_path, text, encoding):
    assert listed(tmp_path, text, encoding) == [[1.5, -2], [3, 0.25]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("m;γ\n1.234;2\n", "line 2, column 1.*decimals or thousands"),
        ("m\tγ\n1,234\t2\n", "line 2, column 1.*decimals or thousands"),
        ("m;γ\n1.234;2,5\n", "line 2, column 2.*another decimal mark"),
        ("m,γ\n1,5,2\n", "line 2 has more cells"),
        ("m,γ\n1,2\n3,\n", "line 3, column 2: the cell is empty"),
        ("m,γ\n1,2 kg\n", "not a number"),
        ("m,γ\n1,2\n#N/A,3\n", "line 3, column 1"),
        ("m,γ\n#DIV/0!,#DIV/0!\n1,2\n", "line 2, column 1"),
        ("m,x\n1,2\n", 'no column is headed "γ"'),
        ("m,m,γ\n1,2,3\n", "which column"),
        ("1,2\n3,4\n", "headings"),
    ],
)
def test_ambiguous_tables_get_a_message(tmp_path, text, message):
    with pytest.raises(sweep.InputError, match=f"samples.file: points.csv: .*{message}"):
        listed(tmp_path, text)


def test_samples_from_archives_and_arrays(tmp_path):
    table = np.array([[1.5, -2], [3, 0.25], [1, 1]])
    io.savemat(tmp_path / "columns.mat", {"b": table[:, 1], "a": table[:, 0]})
    np.savez(tmp_path / "table.npz", table)
    for keys in (
        {"file": tmp_path / "columns.mat"},
        {"file": tmp_path / "table.npz"},
        {"points": table},
        {"points": dict(zip("ab", table.T))},
    ):
        result = sweep.verify(sweep.Plant(A="a*b", parameters=A_AND_B), samples=sweep.Samples(**keys))
        assert np.array_equal(result.data["theta"], table) and (
            result.summary["stable"],
            result.summary["interval"],
        ) == (1, None)
    assert listed(tmp_path, "m;γ\n1.234;2\n", decimal=".") == [[1.234, 2]]


def test_matlab_files():
    def read(file, name):
        return to_array({"file": third_party(f"mat/{file}.mat"), "name": name})

    for file, name in (("v4", "A"), ("v5", "D21"), ("v5-big-endian", "B"), ("v7-with-ss-object", "A")):
        assert np.array_equal(read(file, name), io.loadmat(third_party(f"mat/{file}.mat"))[name])
    assert read("v5-sparse", "A").shape == (48, 48) and read("v7-struct", "FOM.Af").ndim == 2
    assert read("v7-with-ss-object", "G4.A").shape == (82, 82)
    assert read("v73-array", "a2x2").tolist() == [[1, 3], [4, 2]] and read("v73-struct", "s.c").tolist() == [[1, 2, 3]]
    assert np.array_equal(read("v73-sparse", "sparse_eye"), np.eye(20))
    for file, name, message in (
        ("v7-opaque-object", "sys", "ssdata"),
        ("v7-struct", "FOM", "FOM.Af"),
        ("v73-array", "string", "not a matrix"),
        ("v73-sparse", "sparse_complex", "real"),
    ):
        with pytest.raises(sweep.InputError, match=message):
            read(file, name)


def test_damaged_and_pickled_files_are_refused(tmp_path):
    (tmp_path / "a.mat").write_text("not a matrix")
    np.savez(tmp_path / "b.npz", A=np.array([{}]))
    for name in ("a.mat", "b.npz"):
        with pytest.raises(sweep.InputError, match=f"plant.A: .*{name}: the file is damaged"):
            sweep.Plant(A={"file": tmp_path / name})
