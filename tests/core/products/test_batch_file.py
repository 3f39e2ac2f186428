import pytest

from unweave.core.errors import InputError
from unweave.core.products.batch_file import Job, read_batch

OPTIONS = dict.fromkeys(["files", "model", "range"], "repeated") | {"give_way": "switch"}
OPTIONS |= dict.fromkeys(["n", "band", "start", "energy_scale"], "single")
GOOD = '[[job]]\nfiles = "good.fits"\n'


@pytest.fixture
def read(tmp_path):
    def jobs(text):
        path = tmp_path / "jobs.toml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_batch(path, OPTIONS)

    return jobs


def test_jobs_take_change_and_drop_the_defaults(read):
    first, second = read("""
        [defaults]
        n = 3
        band = "1:5keV"
        model = "powerlaw"
        [[job]]
        files = ["data/a.fits.gz", "b.fits"]
        give-way = false
        range = {photon_index = [1, 2.5], nh = 1.1}
        [[job]]
        name = "../Cas A"
        files = "c.fits"
        n = "auto"
        band = ""
        model = []
    """)
    settings = {"n": "3", "band": "1:5keV", "model": ("powerlaw",), "files": ("data/a.fits.gz", "b.fits")}
    assert first == Job("a", settings | {"give_way": False, "range": ("photon_index=1:2.5", "nh=1.1")})
    assert second == Job("Cas_A", {"n": "auto", "files": ("c.fits",)})


def test_a_continuing_job_takes_the_defaults_as_any_other(read):
    (job,) = read('[defaults]\nfiles = "a.fits"\nn = 4\nmodel = "line"\n[[job]]\nstart = "r.fits"')
    assert job.settings == {"files": ("a.fits",), "n": "4", "model": ("line",), "start": "r.fits"}


def test_lists_make_every_combination_named_by_what_differs(read):
    jobs = read('[[job]]\nfiles = [["a.fits"], ["b.fits"]]\nband = "1:5"\nn = [2, 3]\nmodel = [[], ["line"]]')
    assert [job.name for job in jobs] == [f"{f}_n-{n}{m}" for f in "ab" for n in "23" for m in ("", "_model-line")]
    assert jobs[-1].settings == {"files": ("b.fits",), "band": "1:5", "n": "3", "model": ("line",)}


def test_names_are_distinct_on_every_file_system(read):
    names = ["M1", "m1", "m1_2", "NUL", "x" * 300, "x" * 301]
    jobs = read("".join(f'{GOOD}name = "{name}"\n' for name in names))
    assert [job.name for job in jobs] == ["M1", "m1_2", "m1_2_2", "NUL_2", "x" * 80, "x" * 80 + "_2"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_as_editors_save_it(read, encoding, ending):
    text = '[[job]]\nfiles = "Hα.fits"\n'.replace("\n", ending)
    assert read(text.encode(encoding)) == [Job("Hα", {"files": ("Hα.fits",)})]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("bnad = 1", "Did you mean band?"),
        ("band = [0.5, 8]", 'band = "0.5:8keV"'),
        ("energy_scale = [0.04, 1.6]", "as text"),
        ('give_way = "no"', "true or false"),
        ("n = true", "a number or text"),
        ("n = 2026-01-01", "a number or text"),
        ("n = {a = 1}", "not a table"),
        ('n = "\\u0000"', "not text"),
        ("give_way = true\ngive-way = false", "twice"),
        ('name = "/"', "a letter or a digit"),
        ("name = 1.10", "a letter or a digit"),
        (f"n = {list(range(101))}\nstart = {list(range(101))}", "10,201 jobs"),
    ],
)
def test_a_mistake_spoils_only_its_job(read, line, message):
    bad, good = read(f"{GOOD}{line}\n{GOOD}")
    assert bad.problem.startswith("Job 1 of jobs.toml: ")
    assert message in bad.problem
    assert good == Job("good", {"files": ("good.fits",)})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no jobs"),
        ('[job]\nfiles = "a"', "double brackets"),
        ("[default]\nn = 2\n" + GOOD, r"Did you mean \[defaults\]"),
        ('[[jobs]]\nfiles = "a"', "jobs has no place"),
        ("n = 3\n" + GOOD, r"under \[defaults\]"),
        ("[defaults]\nm = 3\n" + GOOD, "no setting m"),
        ('[defaults]\nname = "a"\n' + GOOD, "belongs to one job"),
        ("version = 3\n" + GOOD, "Update Unweave"),
        (GOOD + "band = 1:5keV", "line 3.*quotes"),
        ('[[job]]\nfiles = "C:\\data\\a.fits"', "paths with /"),
        (GOOD + "n =\xa03", "no-break spaces"),
        ("# é".encode("cp1252"), "UTF-8"),
        (b"SIMPLE  =   T", "not a list of jobs"),
    ],
)
def test_a_mistake_outside_the_jobs_refuses_the_file(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_the_limits_are_far_from_a_long_batch_and_ignore_text(read):
    name = "a.b." * 20 + "fits"
    job = f"[[job]]  # {name}\nfiles = ['{name}', \"{name}\", '''{name}''']\nrange.nh = [0.1, 2.5]\nn = 3\n"
    jobs = read(job * 5000)
    assert len({job.name for job in jobs}) == 5000
    assert jobs[-1].settings["files"] == (name,) * 3
