import meg_nb as mn
from meg_nb.widgets.kit.live_figure import Click
from tests.widgets.test_explorer import control


def test_a_refused_edit_says_why_and_changes_nothing():
    dipoles = [(0.01 * number, 0.0, 0.06) for number in range(5)]
    playground = mn.playground(array="radial32", dipoles=dipoles)
    control(playground, "Add").click()
    assert "There can be 5 dipoles" in playground.error.value
    playground._brain._clicked(Click("x", 0, 150))
    assert "Click inside the brain" in playground.error.value
    assert (playground.dipoles, playground.problem) == (dipoles, None)
    playground._brain._clicked(Click("x3", -30, 20))
    assert (playground.dipoles[0], playground.error.value) == ((-0.03, 0.02, 0.06), "")
