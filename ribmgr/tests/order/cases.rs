//! The model's rules, one at a time.

use ipnet::IpNet;
use routerd_config::Attributes;
use routerd_ribmgr::{Export, LARGE_GROUP, NextHop, Offer, OfferBatch, Status};

use crate::mirror::{Mirror, config, interfaces};

const P: &str = "198.51.100.0/24";

fn net(text: &str) -> IpNet {
    text.parse().unwrap()
}

fn router(text: &str) -> Mirror {
    let mut mirror = Mirror::new(config(text));
    mirror.rib.set_interfaces(interfaces(&[(true, &["10.0.1.1/24"]), (true, &["10.0.2.1/24"])]));
    mirror.commit();
    mirror
}

impl Mirror {
    /// With no gateways, a withdrawal. Returns how many changes followed.
    fn route(&mut self, source: &str, prefix: &str, distance: u8, gateways: &[&str]) -> usize {
        let next_hops = gateways.iter().map(|text| NextHop::Via(text.parse().unwrap())).collect();
        let offer = Offer { attributes: Attributes { distance, metric: 1, tag: 0 }, next_hops };
        self.offer(&source.into(), net(prefix), (!gateways.is_empty()).then_some(offer).as_slice());
        self.commit()
    }

    fn winner(&self, prefix: &str) -> Option<String> {
        let (source, _, forwarding) = self.outcome().fib.remove(&net(prefix))?;
        let hops = forwarding.hops().iter().map(|hop| format!(" {}", hop.gateway.unwrap()));
        Some(format!("{source}{}", hops.collect::<String>()))
    }

    /// Offers a large group's worth of prefixes, `P` among them, by each gateway in falling preference.
    fn table(&mut self, gateways: &[&str]) {
        let offer = |(distance, text): (u8, &&str)| Offer {
            attributes: Attributes { distance, metric: 1, tag: 0 },
            next_hops: [NextHop::Via(text.parse().unwrap())].into_iter().collect(),
        };
        let (offers, mut batch) =
            (Vec::from_iter((1..).zip(gateways).map(offer)), OfferBatch::default());
        let others = net("100.64.0.0/10").subnets(24).unwrap();
        [net(P)]
            .into_iter()
            .chain(others)
            .take(LARGE_GROUP)
            .for_each(|prefix| batch.push(prefix, &offers));
        self.rib.offer(&"static".into(), &batch);
        self.commit();
    }

    fn standby(&self) -> Option<String> {
        Some(self.rib.standby(self.rib.active(net(P))?.group)?.gateway?.to_string())
    }

    fn status(&self, prefix: &str) -> Vec<Status> {
        self.rib.routes(net(prefix)).map(|route| route.status).collect()
    }
}

#[test]
fn ties_go_by_name_not_age() {
    for order in [["rip.a", "rip.b"], ["rip.b", "rip.a"]] {
        let mut router = router("");
        for source in order {
            router.route(source, P, 120, &["10.0.1.9"]);
        }
        assert_eq!(router.winner(P).unwrap(), "rip.a 10.0.1.9");
    }
}

#[test]
fn only_the_active_route_is_redistributed_and_not_onward() {
    let mut router =
        router("rip = { u = {}, v.redistribute = ['rip.u'], w.redistribute = ['rip.v'] }");
    let told = |router: &Mirror| {
        ["rip.u", "rip.v", "rip.w"].map(|name| router.rib.rib_out(&name.into(), net(P)))
    };
    let from = |source: &str| {
        Some(Export::Redistributed { source: source.into(), metric: 1, tag: 0, gateway: None })
    };
    router.route("rip.v", P, 120, &["10.0.2.9"]);
    assert_eq!(told(&router), [None, Some(Export::Own), from("rip.v")]);
    router.route("rip.u", P, 100, &["10.0.1.9"]);
    assert_eq!(told(&router), [Some(Export::Own), from("rip.u"), None]);
    router.route("static", P, 1, &["10.0.1.8"]);
    assert_eq!(told(&router), [None, None, None]);
}

#[test]
fn redistribution_may_be_switched_on_before_between_or_after() {
    for moment in 0..3 {
        for order in [[("static", 1), ("rip.a", 120)], [("rip.a", 120), ("static", 1)]] {
            let mut router = router("rip.a = {}");
            for place in 0..3 {
                if place == moment {
                    router.rib.configure(config("rip.a.redistribute = ['static']"));
                    router.commit();
                }
                if let Some(&(source, distance)) = order.get(place) {
                    router.route(source, P, distance, &["10.0.1.9"]);
                }
            }
            let export =
                Export::Redistributed { source: "static".into(), metric: 1, tag: 0, gateway: None };
            assert_eq!(router.outcome().rib_outs.into_values().collect::<Vec<_>>(), [export]);
            assert_eq!(router.status(P), [Status::Active, Status::Backup]);
        }
    }
}

#[test]
fn a_changed_longest_match_moves_every_route_in_one_change() {
    let mut router = router("");
    router.route("rip.a", "172.16.0.0/12", 120, &["10.0.1.9"]);
    for subnet in 0..100 {
        router.route("static", &format!("198.18.{subnet}.0/24"), 1, &["172.16.0.1"]);
    }
    // The new route, its group, and one change for the hundred.
    assert_eq!(router.route("rip.a", "172.16.0.0/24", 120, &["10.0.2.9"]), 3);
    assert_eq!(router.winner("198.18.7.0/24").unwrap(), "static 10.0.2.9");
}

#[test]
fn a_cycle_leaves_its_routes_unusable_until_it_is_broken() {
    let mut router = router("");
    router.route("static", "172.16.0.0/16", 1, &["172.17.0.1"]);
    router.route("static", "172.17.0.0/16", 1, &["172.16.0.1"]);
    assert_eq!(
        [router.status("172.16.0.0/16"), router.status("172.17.0.0/16")],
        [[Status::Cyclic]; 2]
    );
    router.route("rip.a", "172.17.0.1/32", 120, &["10.0.1.9"]);
    assert_eq!(router.winner("172.17.0.0/16").unwrap(), "static 10.0.1.9");
}

#[test]
fn a_route_through_itself_does_not_harm_others_with_its_gateway() {
    let mut router = router("");
    router.route("rip.a", "172.16.0.0/12", 120, &["10.0.1.9"]);
    router.route("static", P, 1, &["172.16.0.1"]);
    router.route("static", "172.16.0.0/24", 1, &["172.16.0.1"]);
    assert_eq!(router.status("172.16.0.0/24"), [Status::Cyclic]);
    assert_eq!(router.winner(P).unwrap(), "static 10.0.1.9");
}

#[test]
fn a_lost_link_shrinks_an_ecmp_set_and_then_frees_the_backup() {
    let mut router = router("");
    router.route("static", "0.0.0.0/0", 1, &["10.0.2.7"]);
    router.route("static", P, 1, &["10.0.1.8", "10.0.1.9"]);
    router.route("static", "203.0.113.0/24", 1, &["10.0.1.9", "10.0.2.9"]);
    router.route("rip.a", P, 120, &["10.0.2.9"]);
    router.rib.set_interfaces(interfaces(&[(false, &["10.0.1.1/24"]), (true, &["10.0.2.1/24"])]));
    router.commit();
    assert_eq!(router.winner("203.0.113.0/24").unwrap(), "static 10.0.2.9");
    assert_eq!(router.winner(P).unwrap(), "rip.a 10.0.2.9");
}

#[test]
fn stale_routes_stay_until_dropped_and_repeating_one_changes_nothing() {
    let mut router = router("");
    router.route("rip.a", P, 120, &["10.0.1.9"]);
    router.route("rip.a", "203.0.113.0/24", 120, &["10.0.1.9"]);
    router.rib.mark_stale(&"rip.a".into());
    assert_eq!(router.route("rip.a", P, 120, &["10.0.1.9"]), 0);
    assert!(
        router
            .rib
            .routes(net("203.0.113.0/24"))
            .all(|route| route.stale && route.status == Status::Active)
    );
    router.rib.drop_stale(&"rip.a".into());
    assert_eq!(router.commit(), 1);
    assert_eq!(
        [router.winner(P).is_some(), router.winner("203.0.113.0/24").is_some()],
        [true, false]
    );
}

#[test]
fn a_large_group_stands_by_where_its_gateway_would_resolve_next() {
    let mut router = router("");
    router.route("rip.a", "172.16.0.0/24", 120, &["10.0.1.9"]);
    router.table(&["172.16.0.1"]);
    assert_eq!(router.standby(), None);
    // This one would fail with the same link.
    router.route("rip.a", "172.16.0.0/20", 120, &["10.0.1.8"]);
    assert_eq!(router.standby(), None);
    router.route("rip.a", "172.16.0.0/16", 120, &["10.0.2.9"]);
    assert_eq!(router.standby().unwrap(), "10.0.2.9");
    router.route("static", "100.64.0.0/24", 1, &[]);
    assert_eq!(router.standby(), None);
}

#[test]
fn a_runner_up_stands_by_only_if_it_is_that_of_every_route() {
    let mut router = router("");
    router.table(&["10.0.1.9", "10.0.2.9"]);
    assert_eq!(router.standby().unwrap(), "10.0.2.9");
    router.route("static", "100.64.0.0/24", 1, &["10.0.1.9"]);
    assert_eq!(router.standby(), None);
    router.route("rip.a", "100.64.0.0/24", 120, &["10.0.2.8"]);
    assert_eq!(router.standby(), None);
    router.route("rip.a", "100.64.0.0/24", 120, &["10.0.2.9"]);
    assert_eq!(router.standby().unwrap(), "10.0.2.9");
}
