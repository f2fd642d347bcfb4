"""Matrices in other programs' text formats, and files in other code pages."""

import gzip
import io
import re

import numpy as np
import pytest
from scipy import sparse
from scipy.io import hb_write, mmwrite

import sweep
from sweep.inputs import limits
from sweep.inputs.matrices import to_array
from sweep.model.study import read_study

BANNER = "%%MatrixMarket matrix "


@pytest.fixture
def read(tmp_path):
    def read(contents, file="matrix.txt", **keys):
        (tmp_path / file).write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return to_array({"file": tmp_path / file, **keys}).tolist()

    return read


@pytest.fixture
def listed(tmp_path):
    def listed(contents, names, file="points.csv"):
        (tmp_path / file).write_bytes(contents)
        return sweep.Samples(file=tmp_path / file)._keys.listed(names).tolist()

    return listed


@pytest.mark.parametrize("file", ["B.mtx", "B.txt", "B.mat", "B", "B.mtx.gz"])
def test_a_matrix_market_file_gives_its_matrix_whatever_its_name(read, file):
    data = f"{BANNER}coordinate real general\r\n% B\r\n\r\n3 1 2\r\n2 1 5\r\n3 1 0.7D+01\r\n".encode()
    assert read(gzip.compress(data) if file.endswith(".gz") else data, file) == [[0], [5], [7]]


@pytest.mark.parametrize("layout", [np.array, sparse.coo_array])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
@pytest.mark.parametrize("field", ["real", "integer"])
def test_matrix_market_files_that_scipy_writes(read, rng, layout, symmetry, field):
    X = rng.integers(-3, 4, (5, 5)) * (1 if field == "integer" else rng.random((5, 5)))
    X = {"general": X[:3], "symmetric": X + X.T, "skew-symmetric": X - X.T}[symmetry]
    mmwrite(file := io.BytesIO(), layout(X), field=field, symmetry=symmetry, precision=17)
    assert read(file.getvalue()) == X.tolist()


def test_a_matrix_market_pattern_stands_for_ones(read):
    assert read(f"{BANNER}coordinate pattern symmetric\n2 2 2\n1 1\n2 1\n") == [[1, 1], [1, 0]]


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ("coordinate complex general\n1 1 1\n1 1 1 2", "complex"),
        ("coordinate real\n1 1 1\n1 1 1", "unknown kind"),
        ("coordinate real general\n", "ends before"),
        ("coordinate real general\n2 2\n1 1 1", "line 2: .* 3 whole numbers"),
        ("coordinate real general\n2 2 2\n1 1 1", "1 line of entries, but its header announces 2"),
        ("coordinate real general\n2 2 1\n1 1 1\n2 2 1", "2 lines of entries"),
        ("coordinate real general\n2 2 1\n0 1 1", "line 3: .* count from 1"),
        ("coordinate real general\n2 2 1\n1 1 1,5", 'line 3: "1,5" is not a number'),
        ("coordinate real general\n2 2 1\n1 1 1 5", "line 3 has 4 cells"),
        ("coordinate real general\n900000 900000 0", "limit"),
        ("coordinate real symmetric\n2 3 0", "square"),
        ("coordinate real symmetric\n2 2 2\n1 2 3\n2 1 3", "one triangle"),
        ("coordinate real skew-symmetric\n2 2 1\n1 1 3", "one triangle"),
        ("array real symmetric\n2 2\n1\n2", "2 entries, but its header announces 3"),
    ],
)
def test_bad_matrix_market_files_get_a_message(read, rest, message):
    with pytest.raises(sweep.InputError, match=f"matrix.txt: .*{message}"):
        read(BANNER + rest)


def test_a_matrix_market_file_behind_other_text_is_not_read_as_triplets(read):
    with pytest.raises(sweep.InputError, match='line 1: "Input matrix" should be'):
        read(f"Input matrix\n{BANNER}coordinate real general\n3 1 2\n2 1 5\n3 1 7\n")


def test_packed_files_are_checked(read, monkeypatch):
    packed = gzip.compress(b"1 2\n" * 1000)
    with pytest.raises(sweep.InputError, match="cut short"):
        read(packed[:-9])
    monkeypatch.setattr(limits, "FILE_BYTES", 1000)
    with pytest.raises(sweep.InputError, match="unpacks to more than the limit"):
        read(packed)


OCTAVE = """# Created by Octave 9.2.0
# name: A
# type: matrix
# rows: 2
# columns: 2
 0 1
 -2 -3.5


# name: B
# type: sparse matrix
# nnz: 1
# rows: 2
# columns: 1
2 1 5


# name: E
# type: diagonal matrix
# rows: 2
# columns: 2
4
8


# name: counts
# type: int32 matrix
# ndims: 2
 2 3
  1
  2
  3
  4
  5
  6


# name: k
# type: global scalar
0.25


# name: time
# type: double_range
# base, limit, increment
0 1 0.5
"""


@pytest.mark.parametrize("file", ["plant.txt", "plant.mat"])
def test_octave_text_files(read, tmp_path, file):
    right = {"B": [[0], [5]], "E": [[4, 0], [0, 8]], "counts": [[1, 3, 5], [2, 4, 6]], "k": [[0.25]]}
    assert {name: read(OCTAVE, file, name=name) for name in right} == right
    loop = sweep.closed_loop(sweep.Plant(A={"file": tmp_path / file}, B={"file": tmp_path / file}))
    assert loop.A.tolist() == [[0, 1], [-2, -3.5]]
    assert read(OCTAVE.split("\n\n")[0], file) == [[0, 1], [-2, -3.5]]
    for text, keys, message in (
        (OCTAVE, {}, "say which variable"),
        (OCTAVE, {"name": "time"}, "double_range"),
        (OCTAVE.replace(" -2 -3.5\n", ""), {"name": "A"}, "2 of its 4 entries"),
        (f"# name: s\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 6\n{OCTAVE}", {"name": "A"}, "struct"),
    ):
        with pytest.raises(sweep.InputError, match=message):
            read(text, file, **keys)


def test_samples_in_self_describing_files(listed):
    assert listed(b'"run","m"\n"1",0.5\n"2",3\n', ["m"]) == [[0.5], [3]]
    assert listed(OCTAVE.encode(), ["k"], "points.mat") == [[0.25]]
    with pytest.raises(sweep.InputError, match="Matrix Market"):
        listed(f"{BANNER}array real general\n% a b\n2 1\n1\n2\n".encode(), ["a", "b"])


@pytest.mark.parametrize(
    ("text", "file"),
    [
        ("  -1.5D+00  2.0d-1\n  3.0D+02 4\n", "fortran.dat"),
        ("  -1.5000000e+00   2.0000000e-01\n   3.0000000e+02   4.0000000e+00\n", "ascii.mat"),
        ("     [,1] [,2]\n[1,] -1.5  0.2\n[2,]  300    4\n", "printed-by-r.txt"),
        ("3.2 Plant\nEU,-1.5,0.2\nNA,300,4\n", "titled.csv"),
        ('"a","b"\n"-1.5",0.2\n"300",4\n', "quoted.csv"),
        ("```csv\n-1.5,0.2\n300,4\n```\n", "fenced.csv"),
        ("－１．５,0.2\n３００,4\n", "wide.csv"),
        ("2024-01-05\n1st,-1.5,0.2\n2nd,300,4\n", "labelled.csv"),
        ("2×2 Matrix{Float64}:\n -1.5  0.2\n 300.0 4.0\n", "printed-by-julia.txt"),
    ],
)
def test_tables_of_other_programs(read, text, file):
    assert read(text, file) == [[-1.5, 0.2], [300, 4]]


def harwell_boeing():
    hb_write(file := io.StringIO(), sparse.csc_array([[1.0, 0], [2, 3]]))
    return file.getvalue()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (harwell_boeing(), "Harwell-Boeing"),
        (str(np.array([[1.0, 2, 3], [-4, 5, 6]])), "NumPy"),
        (str(np.array([[1], [20], [3]])), "NumPy"),
        (repr(np.eye(3, dtype=np.float32)), "NumPy"),
        (str(np.arange(40.0)), "NumPy"),
        (str(np.eye(40)), "NumPy"),
        ("A = [1 2 3\n4 5 6];", "in brackets"),
        ("[\n [\n  1,\n  2\n ]\n]", "JSON"),
        (str(sparse.csr_array([[1.0, 0], [2, 3]])), "sparse"),
        ("B =\n\n   (2,1)        5\n   (3,1)        7\n", "sparse"),
        ("A =\n\n   1.0e+03 *\n\n    1.0000    2.0000\n", "MATLAB"),
        ("ARMA_MAT_TXT_FN008\n2 2\n1 2\n3 4\n", "Armadillo"),
        ('"V1" "V2"\n"1" 0.5 2\n"2" 3 4\n', "from R"),
        ("     a    b\n0  1.5  2.0\n1  3.0  4.0\n", "pandas"),
        ("1/2,1\n1/4,2\n", "line 1, column 1.*fraction"),
        ("5%\n0.1\n", "line 1, column 1.*percentage"),
        ("1.5 kg,1\n2.5 kg,2\n", "line 1, column 1.*unit"),
        ("1+2j,1\n3j,2\n", "line 1, column 1.*real"),
        ("1,2\n3,NaN\n", "row 2, column 2 is not finite"),
        ("#REF!,1\n#REF!,2\n", "line 1, column 1.*formula"),
    ],
    ids=lambda text: text[:15],
)
def test_text_that_is_no_plain_table_is_refused_by_name(read, text, message):
    with pytest.raises(sweep.InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("cell", "advice"),
    [
        ("n/a", "missing value"),
        ("-", "missing value"),
        ("#DIV/0!", "Mend the formula"),
        ("2 kg", "Remove the unit"),
        ("1 234,5", "thousands"),
        ("1.234.567", "thousands"),
        ("01.02.2024", "date"),
        ("(3)", "minus sign"),
        ("pump", "like -1.5"),
    ],
)
def test_advice_fits_the_cell(read, cell, advice):
    with pytest.raises(sweep.InputError, match=f'line 2, column 2: "{re.escape(cell)}" is not a number. .*{advice}'):
        read(f"1;2\n3;{cell}\n")


CODE_PAGES = [
    ("gbk", "GBK", "弹簧质量系统"),
    ("cp949", "cp949", "스프링 질량 시스템"),
    ("shift_jis", "Shift-JIS", "ばねと質量のシステム"),
    ("big5", "Big5", "彈簧質量系統"),
]


def study(tmp_path, encoding, title="Spring", comment="", poles='"-5+2j", "-5-2j"'):
    text = (
        f'title = "{title}" # {comment}\n[plant]\nA = """[0 1 % {comment}\n-2 -1]"""\nB = [0, 1]\n'
        f'[controller]\nlaw = "state"\npoles = [{poles}]\n'
    )
    (tmp_path / "study.toml").write_bytes(text.encode(encoding))
    return read_study(tmp_path / "study.toml")


@pytest.mark.parametrize(("encoding", "name", "words"), CODE_PAGES)
def test_a_study_in_an_asian_code_page_is_told_so(tmp_path, encoding, name, words):
    for keys in ({"poles": '"-5±2j"'}, {"poles": '"-5 ± j"', "comment": words}, {"title": words}):
        with pytest.raises(sweep.InputError, match=f"study.toml: the file seems to be encoded in .*{name}.*as UTF-8"):
            study(tmp_path, encoding, **keys)
    assert study(tmp_path, encoding, comment=words).key == study(tmp_path, "utf-8").key


def test_a_stray_byte_in_a_comment_leaves_the_rest_in_utf8(tmp_path):
    clean = study(tmp_path, "utf-8", poles='"-5±2j"')
    (tmp_path / "study.toml").write_bytes(b"# caf\xe9\n" + (tmp_path / "study.toml").read_bytes())
    assert read_study(tmp_path / "study.toml").key == clean.key


@pytest.mark.parametrize("title", ["Größe", "Suspensão e ação", "¡Ánimo!", "Säätö", "«Été»", "m²·s", "Þýðing", "£5"])
@pytest.mark.parametrize("poles", ['"-5±j"', '"-5+j", "-5-j"'])
def test_western_text_is_not_taken_for_an_asian_code_page(tmp_path, title, poles):
    found = study(tmp_path, "cp1252", title, poles=poles)
    assert found.title == title and found.key == study(tmp_path, "utf-8", poles=poles).key


@pytest.mark.parametrize(("encoding", "name", "words"), CODE_PAGES)
def test_a_table_in_an_asian_code_page_is_told_so(listed, encoding, name, words):
    with pytest.raises(sweep.InputError, match=f"points.csv: .*encoded in .*{name}.*as UTF-8"):
        listed(f"{words}\nm,γ\n1,2\n".encode(encoding), ["m", "γ"])


def test_the_code_page_of_a_table_matters_only_where_it_is_read(read, listed):
    assert listed("试验数据\nm (千克),备注\n1.5,正常\n".encode("gbk"), ["m"]) == [[1.5]]
    for encoding, name in (("gbk", "GBK"), ("cp932", "Shift-JIS")):
        with pytest.raises(sweep.InputError, match=name):
            read("－1,2\n－3,4\n".encode(encoding))
