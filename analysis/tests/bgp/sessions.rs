//! Sessions that come, go and stay.

use routerd_analysis::simulator::{Conditions, LinkId, RouterId};
use routerd_networks::Sketch;
use routerd_ribmgr::Topic;

use crate::{OPEN, Run, STATIC_P, row};

#[test]
fn a_cut_link_ends_a_session_at_once_and_a_silent_one_after_the_hold_time() {
    let mut run = Run::start(&row([OPEN, OPEN], ""));
    run.0.set_link_up(LinkId(0), false);
    run.wait(1);
    assert_eq!(
        (run.way(2), &run.rows(1, Topic::Neighbors)[0]["problem"]),
        ("none".into(), &"e0 is down".into())
    );
    run.0.set_link_up(LinkId(0), true);
    run.wait(3);
    assert_eq!(run.way(2), "bgp.a 10.0.1.1");
    run.0.set_conditions(LinkId(0), Conditions { loss: 1.0, ..Conditions::default() });
    run.wait(59);
    assert_eq!(run.way(2), "bgp.a 10.0.1.1");
    run.wait(32);
    assert_eq!(run.way(2), "none");
}

#[test]
fn only_the_settings_of_a_session_reset_it() {
    let mut run = Run::start(&row([OPEN, OPEN], ""));
    let with = |more: &str| row([&format!("{OPEN}, {more}"), OPEN], "");
    run.reload(&with("description = 'x', timers.hold = '9s', passive = true, max-prefixes = 1"));
    assert_eq!(run.losses(), 0);
    for (more, problem) in [
        ("authentication = { algorithm = 'md5', key = 'k' }", "configuration has changed"),
        ("shutdown = true", "shut down"),
        ("families = 'ipv6'", "families"),
    ] {
        run.reload(&with(more));
        assert_eq!(run.way(1), "none");
        let neighbor = &run.rows(1, Topic::Neighbors)[0];
        assert!(
            neighbor["problem"].to_string().contains(problem)
                || neighbor["problem"].to_string().contains("key may differ"),
            "{neighbor}"
        );
        run.reload(&row([OPEN, OPEN], ""));
        assert_eq!(run.way(1), "bgp.a 10.0.0.1");
    }
}

#[test]
fn a_restarted_instance_keeps_its_routes_until_it_has_heard_its_neighbours() {
    let mut run = Run::start(&row([OPEN, OPEN], ""));
    let changes = run.0.fib_changes(RouterId(1));
    run.0.restart(RouterId(1), "bgp.a");
    run.wait(120);
    assert_eq!((run.0.fib_changes(RouterId(1)), run.way(2)), (changes, "bgp.a 10.0.1.1".into()));
}

#[test]
fn an_external_session_goes_further_only_with_multihop() {
    for (multihop, way) in [("false", "none"), ("2", "bgp.a 10.0.1.1")] {
        let mut sketch = Sketch::new(3, &[&[0, 1], &[1, 2]]);
        sketch.run_everywhere("ospf.a", "interface.lo = {}");
        for (router, other) in [(0, 2), (2, 0)] {
            let (id, settings) =
                (Sketch::id(other), format!("{OPEN}, update-source = 'lo', multihop = {multihop}"));
            sketch.add(router, format!("[bgp.a]\nas = 10{router}\nredistribute = 'static'\nneighbor.'{id}' = {{ as = 10{other}, {settings} }}"));
        }
        let mut run = Run::start(sketch.add(0, STATIC_P));
        run.wait(30);
        assert_eq!(run.way(2), way);
    }
}

#[test]
fn equal_routes_share_the_traffic_up_to_multipath() {
    for (most, way) in [
        (1, "bgp.a 10.0.0.1"),
        (2, "bgp.a 10.0.0.1 10.0.1.1"),
        (9, "bgp.a 10.0.0.1 10.0.1.1 10.0.2.1"),
    ] {
        let mut sketch = Sketch::new(4, &[&[0, 3], &[1, 3], &[2, 3]]);
        (0..3).for_each(|it| {
            _ = sketch.external(it, "redistribute = 'static'", |_| OPEN.into()).add(it, STATIC_P)
        });
        sketch.external(3, &format!("multipath = {most}"), |_| OPEN.into());
        assert_eq!(Run::start(&sketch).way(3), way);
    }
}
