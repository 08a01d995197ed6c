//! Graceful restart (RFC 3623).

use routerd_analysis::simulator::{RouterId, Simulator};

use crate::INSTANCE;
use crate::rig::*;

/// Whether any of the routers' FIBs changes while one of them restarts.
fn disturbs(network: &mut Simulator, routers: &[RouterId], restarting: RouterId) -> bool {
    let fibs = |network: &Simulator| Vec::from_iter(routers.iter().map(|&it| network.fib(it)));
    let before = fibs(network);
    network.restart(restarting, INSTANCE);
    let changed = network.run_until(seconds(120), |network| fibs(network) != before);
    network.run_for(seconds(120));
    assert_eq!(fibs(network), before);
    changed
}

#[test]
fn a_restart_changes_no_route_between_areas_or_of_externals() {
    let far = format!("area = 1, {P2P}");
    let configs = [
        ospf(1, &external("")),
        ospf_with(2, [P2P, &far, ""], ""),
        ospf_with(3, [&far, &far, "area = 1"], ""),
    ];
    let (mut network, routers) = line(configs.each_ref().map(String::as_str));
    assert!(network.metric(routers[2], P).is_some());
    for router in routers {
        assert!(!disturbs(&mut network, &routers, router), "{router:?}");
    }
}

#[test]
fn a_restart_changes_no_route_and_no_role_on_a_lan() {
    let configs = [1, 2, 3, 4].map(|n| on_lan(n, "", ""));
    let (mut network, routers) = lan(configs.each_ref().map(String::as_str));
    let roles = |network: &Simulator| {
        routers.map(|it| network.column(it, routerd_ribmgr::Topic::Neighbors, "role"))
    };
    let before = roles(&network);
    for router in routers {
        assert!(!disturbs(&mut network, &routers, router), "{router:?}");
        assert_eq!(roles(&network), before);
    }
}

#[test]
fn it_takes_both_sides() {
    for unwilling in 0..2 {
        let configs =
            [0, 1, 2].map(|n| ospf(n + 1, &format!("graceful-restart = {}", n != unwilling)));
        let (mut network, routers) = line(configs.each_ref().map(String::as_str));
        assert!(disturbs(&mut network, &routers, routers[0]));
    }
}

#[test]
fn a_neighbour_that_went_meanwhile_is_not_waited_for_beyond_the_dead_interval() {
    let (mut network, [a, b, _]) = line([&ospf(1, ""), &ospf(2, ""), &ospf(3, "")]);
    network.silence(WEST);
    network.restart(b, INSTANCE);
    assert!(network.run_until(seconds(45), |network| network.metric(a, &loopback(3)).is_none()));
    network.run_for(seconds(30));
    assert!(network.metric(a, &loopback(2)).is_some() && network.metric(b, &loopback(3)).is_none());
}
