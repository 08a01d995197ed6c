//! Ageing, pacing, SPF back-off (RFC 8405) and stub routers (RFC 6987).

use std::time::Duration;

use routerd_analysis::simulator::Simulator;

use crate::rig::{EAST, P, Shorthand, Tables, external, line, loopback, net, ospf, seconds};
use crate::wire::{
    ACK, EXTERNAL_LSA, Lsa, MAX_AGE, ROUTER_LSA, adjacent, external_lsa, flooded, of_kind,
    peer_lsa, tell, update,
};

#[test]
fn lsas_are_refreshed_every_half_hour_and_no_route_notices() {
    let (mut network, [a, b]) = line([&ospf(1, &external("")), &ospf(2, "")]);
    let before = (network.fib_changes(b), network.spf_runs(b));
    network.tap(EAST);
    network.run_for(seconds(2 * 3600));
    let refreshes = flooded(&network.tap(EAST), a, EXTERNAL_LSA);
    assert_eq!(refreshes.len(), 4);
    for pair in refreshes.windows(2) {
        assert!((1800..=1805).contains(&(pair[1].0 - pair[0].0).as_secs()));
        assert_eq!(pair[1].1.sequence, pair[0].1.sequence + 1);
    }
    assert_eq!((network.fib_changes(b), network.spf_runs(b)), before);
}

#[test]
fn an_lsa_that_reaches_max_age_is_flooded_and_unused() {
    let (mut network, router) = adjacent("");
    tell(&mut network, update(&[Lsa { age: 3500, ..external_lsa(1) }]));
    network.run_for(seconds(99));
    assert_eq!(network.metric(router, P), Some(1));
    network.run_for(seconds(2));
    assert_eq!(network.metric(router, P), None);
    assert_eq!(flooded(&network.tap(EAST), router, EXTERNAL_LSA)[0].1.age, MAX_AGE);
}

#[test]
fn the_lsas_of_a_vanished_router_go_after_an_hour() {
    let (mut network, [_, b, c]) = line([&ospf(1, &external("")), &ospf(2, ""), &ospf(3, "")]);
    let sizes =
        |it: &Simulator| [b, c].map(|r| (it.lsas(r, "router").len(), it.lsas(r, "external").len()));
    network.silence(EAST);
    network.run_for(seconds(3500));
    assert_eq!((network.metric(c, P), sizes(&network)), (None, [(3, 1); 2]));
    network.run_for(seconds(100));
    assert_eq!(sizes(&network), [(2, 0); 2]);
}

#[test]
fn an_lsa_is_originated_at_most_every_five_seconds() {
    let (mut network, [a, b]) = line([&ospf(1, ""), &ospf(2, "")]);
    network.tap(EAST);
    for host in 1..=12 {
        network.set_addresses(a, "lo", &[net(&format!("192.0.2.{host}/32"))]);
        network.run_for(seconds(1));
    }
    network.run_for(seconds(10));
    let sent = flooded(&network.tap(EAST), a, ROUTER_LSA);
    let gaps: Vec<_> = sent.windows(2).map(|pair| pair[1].0 - pair[0].0).collect();
    assert_eq!(gaps, [seconds(5); 3]);
    assert_eq!(network.metric(b, "192.0.2.12/32"), Some(10));
}

#[test]
fn a_router_that_was_alone_announces_its_first_link_at_once() {
    let (mut network, [a, b]) = line([&ospf(1, ""), &ospf(2, "")]);
    network.tap(EAST);
    network.set_link_up(EAST, false);
    for round in 0..3 {
        // The router-LSAs without the link have only just been made.
        network.run_for(seconds(if round == 0 { 1 } else { 5 }));
        assert_eq!(network.metric(a, &loopback(2)), None);
        network.set_link_up(EAST, true);
        let are_joined = |it: &Simulator| {
            it.metric(a, &loopback(2)).is_some() && it.metric(b, &loopback(1)).is_some()
        };
        assert!(network.run_until(Duration::from_millis(500), are_joined));
        network.set_link_up(EAST, false);
    }
    let sent = flooded(&network.tap(EAST), a, ROUTER_LSA);
    assert_eq!(sent.len(), 3);
    assert!(sent.windows(2).all(|pair| pair[1].0 - pair[0].0 >= seconds(5)));
}

#[test]
fn an_instance_within_min_ls_arrival_is_neither_taken_nor_acknowledged() {
    let (mut network, router) = adjacent("");
    tell(&mut network, update(&[external_lsa(1)]));
    for (metric, acks) in [(1, 0), (2, 1)] {
        network.tap(EAST);
        tell(&mut network, update(&[Lsa { sequence: 1, ..external_lsa(2) }]));
        assert_eq!(network.metric(router, P), Some(metric));
        assert_eq!(of_kind(&network.tap(EAST), router, ACK).len(), acks);
        network.run_for(seconds(1));
    }
}

#[test]
fn spf_backs_off_while_changes_keep_coming() {
    let (mut network, router) = adjacent("timers = { lsa-arrival = '10ms', spf-long = '5s' }");
    for (sequence, (pause, delay)) in (1..).zip([(0, 50), (0, 200), (1, 5000), (4, 5000), (6, 50)])
    {
        network.run_for(seconds(pause));
        let (mut lsa, runs, start) = (peer_lsa(), network.spf_runs(router), network.now());
        lsa.body[15] += sequence;
        network.inject(EAST, update(&[Lsa { sequence: sequence.into(), ..lsa }]));
        assert!(network.run_until(seconds(9), |it| it.spf_runs(router) > runs));
        // The link takes a millisecond.
        assert_eq!(network.now() - start, Duration::from_millis(delay + 1));
    }
}

#[test]
fn a_stub_router_makes_transit_dear_but_not_its_own_networks() {
    for (setting, later) in [("true", 65_545), ("{ on-startup = '90s' }", 20)] {
        let stub = ospf(2, &format!("stub-router = {setting}"));
        let (mut network, [a, ..]) = line([&ospf(1, ""), &stub, &ospf(3, "")]);
        let metrics = [&loopback(3), &loopback(2), "10.0.1.0/24"].map(|to| network.metric(a, to));
        assert_eq!(metrics, [65_545, 10, 20].map(Some));
        network.run_for(seconds(31));
        assert_eq!(network.metric(a, &loopback(3)), Some(later));
    }
}
