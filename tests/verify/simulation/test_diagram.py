from pathlib import Path
from xml.etree import ElementTree

from rla.verify.simulation.diagram import draw
from rla.verify.simulation.plan import START, ClientPlan, MembershipChange, Plan
from rla.verify.simulation.schedule import run_plan, run_seed
from rla.verify.simulation.trace import Trace

SVG = "{http://www.w3.org/2000/svg}"


def test_a_diagram_shows_messages_commits_and_configurations():
    plan = Plan(
        scenario="test",
        spares=1,
        objects=(("a", "Counter"),),
        callers=(ClientPlan(acts=((START, 1),), writes=1),),
        administrators=((MembershipChange(add=("r4:7400",), remove=("r1:7400",)),),),
        switch_off=True,
    )
    run_plan(0, plan, trace := Trace())
    picture = ElementTree.fromstring(draw(trace, "a < b"))
    words = {text.text for text in picture.iter(f"{SVG}text")}
    assert words >= {"a < b", "c1", "r1", "r4", "reconfigure(+r4 −r1)", "stops"}
    assert words >= {"commits a state", "commits a configuration"}
    assert words >= {"in {r1, r2, r3}", "in {r2, r3, r4}", "knows of a pending change"}
    arrows = [path for path in picture.findall(f"{SVG}path") if path.get("marker-end")]
    assert len(arrows) == sum(flight.arrived is not None for flight in trace.flights) > 50


def test_all_text_starts_inside_the_picture():
    for seed in range(30):
        run_seed(seed, trace := Trace())
        picture = ElementTree.fromstring(draw(trace, "title"))
        for text in picture.iter(f"{SVG}text"):
            assert 0 <= float(text.get("x")) < float(picture.get("width"))
            assert 0 <= float(text.get("y")) < float(picture.get("height"))


def test_no_text_has_an_outline_that_a_renderer_might_paint_over_it():
    run_seed(1, trace := Trace())
    manual = (Path(__file__).parents[3] / "docs" / "images" / "run.svg").read_text(encoding="utf-8")
    for picture in map(ElementTree.fromstring, (draw(trace, "title"), manual)):
        stroked = [element for element in picture.iter() if element.get("stroke")]
        assert stroked and not any(list(element.iter(f"{SVG}text")) for element in stroked)
