from unweave.core import family_model, load, save_result, separate
from unweave.core.models.candidates import candidates


def test_a_nebular_result_reopens_with_its_model_and_takes_stars(user, galaxy, tmp_path):
    save_result(separate(load(galaxy), 2, models=["nebular"], vary={}, points="none"), tmp_path / "gas.fits")
    user.open(tmp_path / "gas.fits")
    session = user.session
    assert [ref.name for ref in session.plan.identify] == ["nebular"] and not session.unsought
    (tmp_path / "miles").mkdir()
    user.assign(1, "Stellar templates in a folder")
    user.choose_file(tmp_path / "miles")
    spec = session.pending[1].family
    assert (spec.family, spec.options) == ("stars", {"file": str(tmp_path / "miles")})


def test_the_model_of_a_run_is_not_ranked_beside_its_own_family(galaxy):
    cube = load(galaxy)
    for text, count in (("nebular", 1), ("nebular:sigma=60:200", 2)):
        model = family_model(text, cube)
        assert sum(one.ref.name == "nebular" for one in candidates(cube, {model.digest: model})) == count
