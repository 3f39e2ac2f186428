import pytest

from unweave.core.notes import Note, ranked, typed, warning
from unweave.core.separation.report import warning_notes
from unweave.core.separation.result import ComponentFit


@pytest.mark.parametrize(
    ("stored", "code"),
    [
        ("The model apec does not fit Shell well: the data are 9% away from it. It may vary.", "poor-model"),
        ("The model apec does not fit Shell: the data are 30% away from it. Try another model.", "wrong-model"),
        ("The model apec would fit Jet better than Shell, to which it was assigned.", "misassigned-model"),
        ("With a free abundance, Shell can take continuum from the other components.", "free-abundance"),
        ("Shell: kt is at the edge of its range. Widen the range, or try another model.", "range-edge"),
        ("Shell: 12% of the map of kt is held at the edge of its range. Widen the range.", "range-edge"),
        ("Shell is too faint for a map of kt, which is blank everywhere.", "faint-map"),
        ("Shell has something else the matter.", "component"),
    ],
)
def test_a_component_s_stored_warnings_get_their_codes(stored, code):
    fit = ComponentFit.model_validate({"name": "Shell", "warnings": [stored]})
    (note,) = warning_notes([fit])
    assert (fit.warnings[0].code, note.code, note.severity, note) == (code, code, "warning", f"Warning: {stored}")


def test_a_component_s_warnings_come_after_the_verdict_and_before_those_of_the_input():
    notes = [Note("d"), warning("c", "response"), warning("b", "faint-map"), warning("a", "verdict")]
    assert [note[-1] for note in ranked(notes)] == list("abcd")


def test_stored_notes_on_the_response_get_their_codes():
    stored = [
        "Warning: there is no ARF (--arf), so models lack the effective area and their shape is wrong.",
        "One response serves the whole field, although vignetting varies with energy and position.",
    ]
    assert [(note.code, note.severity) for note in typed(stored)] == [("no-arf", "warning"), ("one-response", "info")]
