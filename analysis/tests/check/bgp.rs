//! BGP in the checker and the planner.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use routerd_analysis::check::{Kind, Replay, Verdict};
use routerd_analysis::migrate::{self, Refusal};
use routerd_networks::Sketch;

use crate::migrations::{plan, play};
use crate::simulated::agrees;
use crate::{LAN, P, check_with, read, seeds, sole, static_route};

const OPEN: &str = "import = 'all', export = 'all'";
const ANNOUNCES: &str = "networks = '192.0.2.0/24'";
const LINE: &[&[usize]] = &[&[0, 1], &[1, 2]];

/// Router 0 has `P`, and is linked to each of the others, which form a ring. Each prefers the way
/// through the next one, if that goes straight on to 0.
fn gadget(ring: usize) -> Sketch {
    let spokes = (1..=ring).map(|it| vec![0, it]);
    let rim = (1..=ring).take(if ring == 2 { 1 } else { ring }).map(|it| vec![it, it % ring + 1]);
    let mut sketch = Sketch { links: spokes.chain(rim).collect(), ..Sketch::new(ring + 1, &[]) };
    sketch.lan(0, LAN).external(0, ANNOUNCES, |_| OPEN.into());
    for router in 1..=ring {
        let next = 101 + router % ring;
        sketch.external(router, "", |_| "import = 'p', export = 'all'".into());
        sketch.add(router, format!("[[policy.p]]\nas-path = '^{next} 100$'\nset.local-preference = 200\n[[policy.p]]\nas-path = '^100$'"));
    }
    sketch
}

#[test]
fn policies_that_disagree_have_two_outcomes_or_none() {
    for (ring, kind, routers) in
        [(2, Kind::OrderDependence, &["r1", "r2"][..]), (3, Kind::Oscillation, &["r1", "r2", "r3"])]
    {
        let report = check_with(&gadget(ring), 0);
        let finding = sole(&report, P, kind, routers);
        assert!(
            finding.replay == Replay::Confirmed && finding.fix.as_ref().unwrap().makes_safe,
            "{report}"
        );
        assert!(report.to_string().contains("dispute wheel"), "{report}");
    }
}

#[test]
fn a_fabric_with_more_paths_than_can_be_listed_is_proved_safe() {
    let links = (0..4).flat_map(|spine| (4..12).map(move |leaf| vec![spine, leaf])).collect();
    let mut sketch = Sketch { links, ..Sketch::new(12, &[]) };
    sketch.lan(4, LAN);
    (0..12).for_each(|it| {
        _ = sketch.external(it, &format!("multipath = 8\n{ANNOUNCES}"), |_| OPEN.into())
    });
    let report = check_with(&sketch, 1);
    assert!(report.verdict == Verdict::Safe && report.proofs.search == 0, "{report}");
}

#[test]
fn a_core_without_bgp_is_a_blackhole() {
    let mut sketch = Sketch::new(3, LINE);
    sketch.run_everywhere("ospf.a", "interface.lo = {}").lan(0, LAN);
    sketch.internal(0, ANNOUNCES, &[(2, "")]).internal(2, "", &[(0, "")]);
    assert_eq!(
        sole(&check_with(&sketch, 0), P, Kind::Blackhole, &["r1"]).replay,
        Replay::Confirmed
    );
}

#[test]
fn a_border_that_redistributes_both_ways_is_safe() {
    let mut sketch = Sketch::new(3, LINE);
    sketch.lan(0, LAN).external(0, ANNOUNCES, |_| OPEN.into());
    sketch.add(1, format!("[bgp.a]\nas = 101\nredistribute = 'ospf.a'\nneighbor.'10.0.0.1' = {{ as = 100, {OPEN} }}"));
    sketch.run(1, "ospf.a", "redistribute = 'bgp.a'", |link| (link == 1).then(String::new));
    sketch.lan(2, "198.51.100").run(2, "ospf.a", "", |_| Some(String::new()));
    let report = check_with(&sketch, 1);
    assert!(report.verdict == Verdict::Safe && report.warnings.len() == 1, "{report}");
}

#[test]
fn sessions_that_cannot_come_up_are_mistakes_and_unknown_neighbours_leave_it_undecided() {
    for (change, verdict, words) in [
        (("as = 101,", "as = 111,"), Verdict::Unsafe, "r1 is in AS 101, not 111"),
        (("as = 101,", "as = 101, families = 'ipv6',"), Verdict::Unsafe, "no family in common"),
        (
            ("as = 101,", "as = 101, update-source = 'lo',"),
            Verdict::Unsafe,
            "r1 has no neighbour 10.255.0.1",
        ),
        (
            ("as = 101,", "as = 101, authentication = { algorithm = 'md5', key = 'hush' },"),
            Verdict::Unsafe,
            "keys differ",
        ),
        (("import = 'all', ", ""), Verdict::Safe, "no `import` policy"),
        (
            ("as = 100", "as = 100\nneighbor.'10.0.0.9' = { as = 9, import = 'all' }"),
            Verdict::Undecided,
            "10.0.0.9 sends to r0 are not known",
        ),
    ] {
        let mut sketch = Sketch::new(2, &LINE[..1]);
        sketch.external(0, "", |_| OPEN.into()).external(1, "", |_| OPEN.into());
        sketch.configs[0] = sketch.configs[0].replace(change.0, change.1);
        let report = check_with(&sketch, 0);
        let printed = report.to_string();
        assert!(
            report.verdict == verdict && printed.contains(words) && !printed.contains("hush"),
            "{printed}"
        );
    }
}

/// An AS of three or four routers with reflectors, and two or three more ASes around it.
fn random(seed: u64) -> Sketch {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let inner = random.random_range(3..=4);
    let size = inner + random.random_range(2..=3);
    let pairs = (0..size).flat_map(|one| (0..one).map(move |other| vec![other, one]));
    let links = pairs.filter(|it| it[1] == it[0] + 1 || random.random_bool(0.45)).collect();
    let mut sketch = Sketch { links, ..Sketch::new(size, &[]) };
    let reflectors = random.random_range(1..=2);
    for router in 0..size {
        let mut pick = |choices: &[&'static str]| choices[random.random_range(0..choices.len())];
        let number = |router| if router < inner { 65000 } else { 100 + router };
        let mut text = format!(
            "[bgp.a]\nas = {}\nredistribute = ['static'{}]\n",
            number(router),
            if router < inner { pick(&["", "", "", "", ", 'ospf.a'"]) } else { "" }
        );
        text +=
            pick(&["", "", "multipath = 2\n", "advertise = 'best'\n", "internal-distance = 100\n"]);
        for link in sketch.links_of(router).filter(|&it| sketch.links[it][1] >= inner) {
            let other = sketch.links[link][usize::from(sketch.links[link][0] == router)];
            let policies = [(); 2].map(|()| {
                pick(&["all", "all", "all", "fond", "cool", "med", "long", "mark", "picky"])
            });
            let (address, number) = (sketch.address(link, other), number(other));
            text += &format!(
                "neighbor.'{address}' = {{ as = {number}, import = '{}', export = '{}' }}\n",
                policies[0], policies[1]
            );
        }
        for other in
            (0..inner).filter(|&it| router < inner && it != router && it.min(router) < reflectors)
        {
            text += &format!(
                "neighbor.'{}' = {{ as = 65000, update-source = 'lo', next-hop-self = {}, route-reflector-client = {}, import = '{}' }}\n",
                Sketch::id(other),
                pick(&["true", "true", "false"]),
                other >= reflectors,
                pick(&["all", "all", "all", "fond"]),
            );
        }
        if router == size - 1 || pick(&["", "", "", "too"]) == "too" {
            text += &static_route(
                P,
                pick(&["blackhole = true\n", "blackhole = true\ndistance = 250\n"]),
            );
        }
        text += "[policy]\nfond.set.local-preference = 200\ncool.set.local-preference = 50\nmed.set.med = 5\n\
                 long.set.prepend = [7, 7]\nmark.set.communities = 'no-export'\npicky.as-path = '^[0-9]*$'";
        let (own, takes) = (
            pick(&["", "", "", "", "redistribute = { from = 'bgp.a', policy = 'p' }"]),
            pick(&["true", "false"]),
        );
        let costs = Vec::from_iter(
            sketch.links.iter().map(|it| (it[1] < inner, random.random_range(1..4))),
        );
        sketch.add(router, text + &format!("\np.prefixes = '{P}'"));
        if router < inner {
            sketch.run(
                router,
                "ospf.a",
                &format!("interface.lo = {{}}\n{own}"),
                |link| match costs[link] {
                    (true, cost) => {
                        Some(format!("network = 'point-to-point', hello = '2s', cost = {cost}"))
                    }
                    (false, _) => (takes == "true").then(|| "passive = true".into()),
                },
            );
        }
    }
    sketch
}

#[test]
fn the_routers_end_in_a_predicted_state_also_after_a_link_fails() {
    let (mut certain, mut disputed) = (0, 0);
    for seed in seeds(120) {
        let network = read(&random(seed));
        let outlooks = network.predict(&[]);
        let outlook = outlooks.iter().find(|it| it.prefixes.contains(&P.parse().unwrap())).unwrap();
        // With the routes underneath in doubt, `check` gives no verdict.
        if outlooks.iter().all(|it| it.is_certain) {
            certain += 1;
            disputed += usize::from(outlook.states.len() > 1);
            agrees(&network, seed);
        }
    }
    assert!(certain > 50 && disputed > 3, "{certain} {disputed}");
}

/// A ring in one AS, in which 0 announces `P` and reflects.
fn over(igp: &str, settings: &str) -> Sketch {
    let mut sketch = Sketch::new(4, &[&[0, 1], &[1, 2], &[2, 3], &[3, 0]]);
    sketch.run_everywhere(igp, "interface.lo = {}").lan(0, LAN);
    sketch.internal(0, ANNOUNCES, &[1, 2, 3].map(|it| (it, settings)));
    (1..4).for_each(|it| _ = sketch.internal(it, "", &[(0, "")]));
    sketch
}

#[test]
fn a_migration_changes_the_igp_under_bgp_or_replaces_it_but_resets_no_session() {
    let from = over("rip.a", "");
    play(&plan(&from, &over("ospf.a", "")), &from, &[P.into()], 1, true);
    let keyed = over("rip.a", "multihop = 9");
    let refusal = migrate::plan(&read(&from), &read(&keyed), &|| {}).err().unwrap();
    assert!(matches!(&refusal, Refusal::Unlike(why) if why.contains("would end")), "{refusal:?}");

    let [mut from, mut to] = [(); 2].map(|()| Sketch::new(3, LINE));
    from.lan(0, LAN).run_everywhere("ospf.a", "");
    to.lan(0, LAN);
    (0..3).for_each(|it| _ = to.external(it, ANNOUNCES, |_| OPEN.into()));
    play(&plan(&from, &to), &from, &[P.into()], 1, true);
}
