//! The scenarios of "Instability Free Routing: Beyond One Protocol Instance" by Le, Xie and Zhang.

use routerd_analysis::simulator::{LinkId, RouterId};
use routerd_networks::Sketch;

use crate::{OPEN, Run, STATIC_P};

/// Router 1 hears of `P` from 0 by BGP and from 3 by RIP, and tells 2.
fn figure_12(settings: &str) -> Sketch {
    let mut sketch = Sketch::new(4, &[&[0, 1], &[1, 2], &[1, 3]]);
    sketch.external(0, "redistribute = 'static'", |_| OPEN.into()).add(0, STATIC_P);
    sketch.external(1, &format!("distance = 130\n{settings}"), |_| OPEN.into());
    sketch.external(2, "", |_| OPEN.into());
    sketch.run(1, "rip.a", "", |link| (link == 2).then(String::new));
    sketch.run(3, "rip.a", "redistribute = 'static'", |_| Some(String::new())).add(3, STATIC_P);
    sketch
}

#[test]
fn figure_12_only_the_active_route_is_advertised() {
    let only_p = "redistribute = { from = 'rip.a' }";
    for (settings, told) in [
        (only_p, "101"),
        ("", ""),
        ("advertise = 'best'", "101 100"),
        (&format!("{only_p}\nadvertise = 'best'"), "101"),
    ] {
        for late in [0, 2].map(LinkId) {
            let mut run = Run(crate::read(&figure_12(settings)).simulate(1));
            run.0.set_link_up(late, false);
            run.wait(60);
            run.0.set_link_up(late, true);
            run.wait(60);
            assert_eq!(
                [run.way(1), run.heard(2, "as_path")],
                ["rip.a 10.0.2.2", told],
                "{settings}"
            );
            run.0.set_link_up(LinkId(2), false);
            run.wait(1);
            assert_eq!([run.way(1), run.heard(2, "as_path")], ["bgp.a 10.0.0.1", "101 100"]);
        }
    }
}

/// The exits 0 and 1 are clients of the reflector 2, and so is 3, which is linked to all of them.
fn reflected(costs: [u32; 2]) -> Sketch {
    let mut sketch = Sketch::new(4, &[&[0, 2], &[1, 2], &[2, 3]]);
    for router in 0..4 {
        let cost = |link: usize| {
            Some(format!("network = 'point-to-point', cost = {}", costs.get(link).unwrap_or(&1)))
        };
        sketch.run(router, "ospf.a", "interface.lo = {}", cost);
        match router {
            2 => sketch.internal(2, "", &[0, 1, 3].map(|it| (it, "route-reflector-client = true"))),
            _ => sketch.internal(router, "redistribute = 'static'", &[(2, "")]),
        };
    }
    sketch.add(0, STATIC_P).add(1, STATIC_P);
    sketch
}

#[test]
fn the_igps_cost_picks_the_exit_and_a_lost_next_hop_needs_no_hold_time() {
    let mut run = Run::start(&reflected([5, 9]));
    assert_eq!([run.way(2), run.heard(2, "cost")], ["bgp.a 10.0.0.1", "5 | 9"]);
    let reflection =
        |run: &Run| ["next_hop", "originator", "cluster_list"].map(|key| run.heard(3, key));
    assert_eq!(reflection(&run), ["10.255.0.1", "10.255.0.1", "[10.255.0.3]"]);
    run.reload(&reflected([9, 5]));
    assert_eq!([run.way(2), run.heard(3, "next_hop")], ["bgp.a 10.0.1.1", "10.255.0.2"]);
    run.0.set_interface_up(RouterId(2), "e1", false);
    run.wait(3);
    assert_eq!(run.heard(2, "reason"), "it is the best | its next hop cannot be reached");
    assert_eq!(run.heard(3, "next_hop"), "10.255.0.1");

    let mut plain = reflected([5, 9]);
    plain.configs[2] = plain.configs[2].replace("client = true", "client = false");
    run.reload(&plain);
    assert_eq!([run.way(2), run.way(3)], ["bgp.a 10.0.0.1", "none"]);
}
