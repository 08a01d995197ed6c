//! Plans, played through with the routers' own code.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use routerd_analysis::Network;
use routerd_analysis::check::{Verdict, check};
use routerd_analysis::migrate::{self, Action, Manifest, Plan, Refusal};
use routerd_analysis::simulator::{RouterId, Simulator};
use routerd_networks::Sketch;

use crate::{LAN, P, add_agent, read, seeds, send, via};

const RING: &[&[usize]] = &[&[0, 1], &[1, 2], &[2, 3], &[3, 0]];

pub fn plan(from: &Sketch, to: &Sketch) -> Plan {
    let plan = migrate::plan(&read(from), &read(to), &|| {})
        .unwrap_or_else(|refusal| panic!("{refusal:?}"));
    let (to, last) = (read(to), &plan.steps.last().unwrap().1);
    assert!((0..from.configs.len()).all(|router| last.files(router) == to.files(router)));
    plan
}

fn switches(plan: &Plan) -> Vec<String> {
    let rounds = plan.steps.iter().filter(|(step, _)| step.action == Action::Switch);
    rounds.map(|(step, _)| step.routers.join(" ")).collect()
}

/// Whether every way that the routers' tables give from every router ends at the prefix's own.
fn all_reach<'a>(tables: impl Fn(usize) -> &'a Simulator, sketch: &Sketch, prefix: &str) -> bool {
    let mut at = BTreeSet::from_iter(0..sketch.configs.len());
    for _ in 0..=sketch.configs.len() {
        let mut next = BTreeSet::new();
        for router in at {
            let Some(route) = tables(router).route(RouterId(router), prefix.parse().unwrap())
            else {
                return false;
            };
            for gateway in route.forwarding.hops().iter().filter_map(|hop| hop.gateway) {
                let std::net::IpAddr::V4(gateway) = gateway else { return false };
                next.insert(
                    sketch.links[usize::from(gateway.octets()[2])]
                        [usize::from(gateway.octets()[3]) - 1],
                );
            }
        }
        at = next;
    }
    at.is_empty()
}

/// Reloads each round's routers one by one, in an order from the seed. After every event on the
/// way, or with `settles` only once each reload has had its effect, all must reach the prefixes.
pub fn play(plan: &Plan, sketch: &Sketch, prefixes: &[String], seed: u64, settles: bool) {
    let (mut simulator, mut random) =
        (plan.steps[0].1.simulate(seed), Xoshiro256PlusPlus::seed_from_u64(seed));
    simulator.run_for(Duration::from_secs(90));
    for (step, network) in &plan.steps {
        let mut routers =
            Vec::from_iter(step.routers.iter().map(|name| name[1..].parse::<usize>().unwrap()));
        routers.shuffle(&mut random);
        for (place, &router) in routers.iter().enumerate() {
            simulator.configure(RouterId(router), network.config(router).clone());
            let is_lost = |simulator: &Simulator| {
                !prefixes.iter().all(|prefix| all_reach(|_| simulator, sketch, prefix))
            };
            let pause = Duration::from_secs(if place + 1 == routers.len() { 60 } else { 15 });
            let mut changes = 0;
            let was_lost = simulator.run_until(pause, |it| {
                let now =
                    (0..sketch.configs.len()).map(|router| it.fib_changes(RouterId(router))).sum();
                !settles && std::mem::replace(&mut changes, now) != now && is_lost(it)
            });
            assert!(!was_lost && !is_lost(&simulator), "seed {seed}: r{router} in {step:?}");
        }
    }
}

/// The instance on every link and loopback, with each end's cost from `cost(link, router)`.
fn weighted(bare: &Sketch, instance: &str, mut cost: impl FnMut(usize, usize) -> u32) -> Sketch {
    let (mut sketch, (top, key)) = (
        bare.clone(),
        match &instance[..3] {
            "osp" => ("", "network = 'point-to-point', cost"),
            "rip" => ("", "cost"),
            _ => ("as = 1\n", "delay"),
        },
    );
    for router in 0..sketch.configs.len() {
        let costs = Vec::from_iter((0..sketch.links.len()).map(|link| cost(link, router)));
        sketch.run(router, instance, &format!("{top}interface.lo = {{}}"), |link| {
            Some(format!("{key} = {}", costs[link]))
        });
    }
    sketch
}

fn loopbacks(sketch: &Sketch) -> Vec<String> {
    (0..sketch.configs.len()).map(|router| format!("{}/32", Sketch::id(router))).collect()
}

fn random_pair(instances: [&str; 2], seed: u64, costs: &[u32]) -> [Sketch; 2] {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let size = random.random_range(4..=7);
    let mut bare = Sketch::new(size, &[]);
    bare.links.extend((0..size).map(|router| vec![router, (router + 1) % size]));
    bare.links.extend((0..random.random_range(0..4)).map(|chord| vec![chord, (chord + 2) % size]));
    instances.map(|instance| weighted(&bare, instance, |_, _| *costs.choose(&mut random).unwrap()))
}

/// Tries every set of routers that have switched, on the tables that the routers themselves compute.
fn has_order_of_whole_routers(sketches: [&Sketch; 2]) -> bool {
    let simulators = sketches.map(|sketch| {
        let mut simulator = read(sketch).simulate(0);
        simulator.run_for(Duration::from_secs(60));
        simulator
    });
    let prefixes =
        Vec::from_iter(simulators[0].fib(RouterId(0)).into_keys().map(|it| it.to_string()));
    let (size, mut reached) = (sketches[0].configs.len(), BTreeSet::from([0usize]));
    for set in 1..1 << size {
        let can_come = (0..size).any(|last| reached.contains(&(set & !(1 << last))));
        let tables = |router: usize| &simulators[set >> router & 1];
        if can_come && prefixes.iter().all(|prefix| all_reach(tables, sketches[0], prefix)) {
            reached.insert(set);
        }
    }
    reached.contains(&((1 << size) - 1))
}

#[test]
fn new_ospf_costs_lose_no_packet_at_any_moment_in_any_order_within_a_round() {
    let (mut ordered, mut by_prefix) = (0, 0);
    for seed in seeds(60) {
        let [from, to] = random_pair(["ospf.a", "ospf.a"], seed, &[1, 1, 3, 40, 100]);
        let plan = plan(&from, &to);
        play(&plan, &from, &loopbacks(&from), seed, false);
        ordered += usize::from(switches(&plan).len() > 2);
        let is_by_prefix = plan.steps.iter().any(|(step, _)| step.summary.contains("not yet"));
        assert_eq!(is_by_prefix, !has_order_of_whole_routers([&from, &to]), "seed {seed}");
        by_prefix += usize::from(is_by_prefix);
    }
    assert!(by_prefix >= 3 && ordered >= by_prefix + 3, "{ordered} {by_prefix}");
}

#[test]
fn any_protocol_gives_way_to_any_other() {
    let protocols = ["rip.a", "eigrp.a", "ospf.a"];
    for (seed, pair) in (0..)
        .zip(protocols.into_iter().flat_map(|from| protocols.map(|to| [from, to])).cycle().take(27))
    {
        let [from, to] = random_pair(pair, seed, &[1, 2]);
        let plan = plan(&from, &to);
        play(&plan, &from, &loopbacks(&from), seed, true);
        let has_temporary = plan.notes.iter().any(|note| note.contains("temporary"));
        assert_eq!(has_temporary, !pair.contains(&"ospf.a"), "{pair:?}");
        if pair.contains(&"ospf.a") && pair[0] != pair[1] {
            assert_eq!(switches(&plan).len(), 1, "{pair:?}");
        }
    }
}

#[test]
fn static_routes_give_way_to_ospf_in_order() {
    let mut from = Sketch::new(4, RING);
    from.lan(0, LAN);
    let to = weighted(&from, "ospf.a", |link, _| if link == 0 { 100 } else { 1 });
    for router in 1..4 {
        from.add(router, via(P, from.address(router - 1, router - 1)));
    }
    let plan = plan(&from, &to);
    assert_eq!(switches(&plan), ["r0 r3", "r2", "r1"]);
    play(&plan, &from, &[P.into()], 0, false);
}

#[test]
fn flows_give_way_to_rip_through_a_temporary_plane_and_every_written_step_is_safe() {
    let mut from = Sketch::new(4, RING);
    from.lan(0, LAN).lan(2, "198.51.100");
    let to = weighted(&from, "rip.a", |link, _| if link == 0 { 5 } else { 1 });
    (1..4).for_each(|router| {
        add_agent(
            &mut from,
            router,
            "sdn",
            &send(&format!("ip,nw_dst={P}"), router - 1, router - 1),
        )
    });
    let (plan, folder) = (plan(&from, &to), tempfile::tempdir().unwrap());
    assert!(plan.notes[0].contains("Theorem 1"), "{:?}", plan.notes);
    let manifest = plan.write(folder.path()).unwrap();
    assert_eq!(Manifest::read(folder.path()).unwrap(), manifest);
    for (step, (_, planned)) in manifest.steps.iter().zip(&plan.steps) {
        let network: Network = step.network(folder.path()).unwrap();
        assert!((0..4).all(|router| network.files(router) == planned.files(router)));
        assert_eq!(
            check(&network, Default::default(), &|| {}).verdict,
            Verdict::Safe,
            "{}",
            step.folder
        );
    }
    assert!(plan.write(folder.path()).is_err());
}

#[test]
fn policies_and_redistribution_follow_their_instances() {
    let mut bare = Sketch::new(4, RING);
    bare.add(0, crate::static_route(P, "blackhole = true"));
    let [from, to] = [(3, 20), (0, 30)].map(|(dear, tag)| {
        let mut sketch = weighted(&bare, "ospf.a", |link, _| if link == dear { 100 } else { 1 });
        for config in &mut sketch.configs {
            *config = config.replace("[ospf.a]", "[ospf.a]\nredistribute = { from = 'static', policy = 'own' }\nimport = 'in'");
            *config += &format!("[policy]\nown = [{{ set.tag = {tag} }}]\nin = [{{ tag = {tag}, source = 'ospf.a', set.distance = 40 }}, {{}}]");
        }
        sketch
    });
    play(&plan(&from, &to), &from, &[loopbacks(&from), vec![P.into()]].concat(), 0, false);
}

#[test]
fn what_cannot_be_planned_is_refused() {
    let mut bare = Sketch::new(4, RING);
    bare.lan(0, LAN);
    let from = weighted(&bare, "ospf.a", |_, _| 1);
    assert_eq!(plan(&from, &from).steps.len(), 1);
    let refusal = |to: &Sketch| migrate::plan(&read(&from), &read(to), &|| {}).err().unwrap();
    assert!(matches!(refusal(from.clone().add(1, via(P, "10.0.1.2"))), Refusal::NotSafe(1, _)));
    assert!(
        matches!(refusal(from.clone().lan(1, "198.51.100")), Refusal::Unlike(why) if why.contains("r1:lan"))
    );
}
