//! Policies, and their change under running sessions.

use routerd_ribmgr::Topic;

use crate::{OPEN, Run, row};

#[test]
fn no_route_passes_an_external_session_without_a_policy() {
    let mut run = Run::start(&row(["export = 'all'", OPEN], ""));
    assert_eq!(
        (run.way(1), run.heard(1, "reason")),
        ("none".into(), "the neighbour has no import policy".into())
    );
    assert!(run.rows(1, Topic::Neighbors)[0]["problem"].to_string().contains("no `import`"));
    run.reload(&row([OPEN, "import = 'all'"], ""));
    assert_eq!([run.way(1), run.way(2)], ["bgp.a 10.0.0.1", "none"]);
    run.reload(&row([OPEN, OPEN], ""));
    assert_eq!([run.way(2), run.heard(2, "as_path")], ["bgp.a 10.0.1.1", "101 100"]);
    assert_eq!(run.losses(), 0);
}

#[test]
fn terms_match_and_set_what_bgp_carries() {
    let mut run = Run::start(&row([OPEN, OPEN], ""));
    let marks = "[[policy.in]]\nset = { communities = ['1:1', '1:2'], local-preference = 300, med = 7, tag = 9 }";
    for (term, expected) in [
        ("", "101 100, null, [1:1,1:2]"),
        (
            "as-path = '^100$'\nset = { prepend = [101, 101], med = 5 }",
            "101 101 101 100, 5, [1:1,1:2]",
        ),
        ("as-path = ['_10_', '_100_']\nset.metric = 6", "101 100, 6, [1:1,1:2]"),
        ("as-path = '_10_'", ", , "),
        (
            "community = ['1:2', '1:9']\nset = { remove-communities = '1:1', add-communities = 'No-Export' }",
            "101 100, null, [1:2,no-export]",
        ),
        ("community = '1:3'", ", , "),
        (
            "local-preference = { min = 300 }\nmed = 7\ntag = 9\nset.communities = []",
            "101 100, null, []",
        ),
        ("local-preference = 100", ", , "),
        ("med = { max = 6 }", ", , "),
        ("source = 'static'", ", , "),
    ] {
        run.reload(&row(
            ["import = 'in'", "export = 'out'"],
            &format!("{marks}\n[[policy.out]]\n{term}"),
        ));
        assert_eq!(
            ["as_path", "med", "communities"].map(|key| run.heard(2, key)).join(", "),
            expected,
            "{term}"
        );
    }
    for community in ["no-export", "no-advertise"] {
        run.reload(&row(
            ["import = 'in'", OPEN],
            &format!("[[policy.in]]\nset.add-communities = '{community}'"),
        ));
        assert_eq!([run.way(1), run.way(2)], ["bgp.a 10.0.0.1", "none"]);
    }
    assert_eq!(run.losses(), 0);
}

#[test]
fn networks_and_redistribution_give_a_route_its_attributes() {
    let mut sketch = row([OPEN, OPEN], "");
    let mut run = Run::start(&sketch);
    let seen = |run: &Run| ["origin", "med", "communities"].map(|key| run.heard(1, key)).join(" ");
    assert_eq!(seen(&run), "incomplete null []");
    let rule = "redistribute = { from = 'static', metric = 4, policy = 'p' }\nnetworks = ['192.0.2.0/24', '10.9.0.0/16']";
    sketch.configs[0] = sketch.configs[0].replace("redistribute = 'static'", rule);
    run.reload(sketch.add(0, "[[policy.p]]\nmetric = 0\nset.communities = '5:5'"));
    assert_eq!(seen(&run), "igp 4 [5:5]");
}
