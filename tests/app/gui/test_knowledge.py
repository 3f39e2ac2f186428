import numpy as np

from unweave.core.products.session_file import load_session, save_session


def test_a_drawn_support_and_a_smooth_spectrum_wait_for_continue(separated, tmp_path):
    user, session, buttons = separated, separated.session, separated.bench.components.knowledge
    knots = int(np.argmax(session.result.spectra.max(axis=1)))
    user.pick(buttons[knots], "Draw a support")
    assert user.bench.workspace.page == "cube"
    session.edit("region", regions="image; box(25,20,30,60) # text={East}")
    user.pick(buttons[knots], "Support: East")
    user.pick(buttons[1 - knots], "Smooth spectrum")
    assert (buttons[knots].text(), buttons[1 - knots].text()) == ("Support", "Smooth")
    user.do("undo")
    assert buttons[1 - knots].text() == "More"
    user.do("redo")
    save_session(session.saved(), tmp_path / "a.unweave")
    assert load_session(tmp_path / "a.unweave").plan == session.plan
    user.do("continue")
    assert not session.result.maps[knots][:, :9].any() and session.result.maps[knots][:, 10:39].all()
    assert session.result.recipe.knowledge.smooth == (1 - knots,)
    assert not session.has_changes
    user.pick(buttons[knots], "No support")
    assert not session.knowledge.support


def test_an_empty_support_is_refused_at_once(separated, tmp_path):
    (tmp_path / "far.reg").write_text("image; circle(90,90,2)")
    separated.pick(separated.bench.components.knowledge[0], "Support from a file")
    separated.choose_file(tmp_path / "far.reg")
    assert "is empty" in separated.error()
    assert not separated.session.has_changes


def test_a_tie_is_made_on_one_card_and_undone_on_the_other(separated):
    user, buttons = separated, separated.bench.components.knowledge
    for index in range(2):
        user.assign(index, "Hα")
    user.pick(buttons[0], "Opposite redshift")
    user.pick(buttons[0], "Same sigma")
    assert [str(one) for one in user.session.knowledge.tie] == ["redshift=0,1,opposite", "sigma=0,1"]
    user.pick(buttons[1], "Opposite redshift")
    assert [str(one) for one in user.session.knowledge.tie] == ["sigma=0,1"]
    assert buttons[1].text() == "Tied"
