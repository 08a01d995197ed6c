//! Staged partial moves never overfill a link.

use std::collections::BTreeMap;

use rand::{RngExt, SeedableRng};
use routerd_controller::{Consistency, Tables};

use crate::model::{End, Network, Packet, Random, play};

/// Hosts `hN` on switches `iN` each reach `out` over `top` or `bottom`, whose links onward carry 10.
fn network(rates: &[f64]) -> Network {
    let mut text = String::from(
        "switch.top = {}\nswitch.bottom = {}\nswitch.last = {}\nhost.out.ports = 'last:9'\n",
    );
    let mut links = vec![
        "{ ends = ['top:9', 'last:1'], capacity = 10 }".to_owned(),
        "{ ends = ['bottom:9', 'last:2'], capacity = 10 }".into(),
    ];
    let mut demands = Vec::new();
    for (n, rate) in (1..).zip(rates) {
        text += &format!("switch.i{n} = {{}}\nhost.h{n}.ports = 'i{n}:9'\n");
        links.extend(
            [(1, "top"), (2, "bottom")]
                .map(|(port, name)| format!("{{ ends = ['i{n}:{port}', '{name}:{n}'] }}")),
        );
        demands.push(format!("{{ from = 'h{n}', match = 'udp', rate = {rate:?} }}"));
    }
    Network::new(&format!("{text}link = [{}]\ndemand = [{}]", links.join(", "), demands.join(", ")))
}

fn tables(network: &Network, ways: &[&str]) -> Tables {
    let inner =
        "[clauses]\ntop = { to = 'last' }\nbottom = { to = 'last' }\nlast = { to = 'out' }\n";
    let edges = (1..).zip(ways).map(|(n, way)| format!("i{n} = {{ from = 'h{n}', to = {way} }}\n"));
    network.tables(&(inner.to_owned() + &edges.collect::<String>()))
}

/// The most that `top` or `bottom` gets. All must be delivered.
fn worst_load(network: &Network, tables: &Tables, rates: &[f64]) -> f64 {
    let mut open: Vec<(Packet, f64)> =
        network.packets(&["udp".into()]).into_iter().zip(rates.iter().copied()).collect();
    let mut loads = BTreeMap::<&str, f64>::new();
    while let Some((packet, rate)) = open.pop() {
        *loads.entry(&network.0.switches[packet.switch].name).or_default() += rate;
        let hops = network.hops(tables, packet);
        let total: f64 = hops.iter().map(|hop| f64::from(hop.1)).sum();
        for (next, weight) in hops {
            assert!(matches!(next, Ok(_) | Err(End::Host(_))));
            open.extend(next.ok().map(|next| (next, rate * f64::from(weight) / total)));
        }
    }
    ["top", "bottom"]
        .map(|name| loads.get(name).copied().unwrap_or(0.0))
        .into_iter()
        .fold(0.0, f64::max)
}

#[test]
fn two_demands_swap_links_in_as_few_stages_as_the_slack_allows() {
    for (rate, stages) in
        [(5.0, Some(1)), (6.0, Some(2)), (8.0, Some(4)), (9.0, Some(9)), (10.0, None)]
    {
        let network = network(&[rate; 2]);
        let [old, new] =
            [["'top'", "'bottom'"], ["'bottom'", "'top'"]].map(|ways| tables(&network, &ways));
        match (network.plan(&old, &new, Consistency::Bandwidth), stages) {
            (Ok(plan), Some(stages)) => {
                assert_eq!(plan.notes, [format!("2 demands move in {stages} stages")])
            }
            (outcome, _) => assert!(stages.is_none() && outcome.unwrap_err().0.contains("slack")),
        }
    }
}

#[test]
fn no_order_and_no_interruption_overfills_a_link() {
    let (mut staged, mut overfilled) = (0, 0);
    for seed in 0..60 {
        let mut random = Random::seed_from_u64(seed);
        let rates = [(); 4].map(|()| f64::from(random.random_range(25..48)) / 10.0);
        let network = network(&rates);
        let mut configuration = || loop {
            let ways = [(); 4].map(|()| {
                ["'top'", "'bottom'", "{ top = 1, bottom = 3 }"][random.random_range(0..3)]
            });
            let tables = tables(&network, &ways);
            if worst_load(&network, &tables, &rates) <= 9.6 {
                break tables;
            }
        };
        let [old, first, second] = [(); 3].map(|()| configuration());
        let mut tables = old.clone();
        for (new, is_last) in [(&first, false), (&second, true)] {
            let plan = match network.plan(&tables, new, Consistency::Bandwidth) {
                Ok(plan) => plan,
                Err(why) => panic!("seed {seed}: {why}"),
            };
            staged += plan.notes.iter().filter(|note| !note.ends_with(" 1 stages")).count();
            let mut left =
                if is_last { usize::MAX } else { random.random_range(1..=plan.nodes.len().max(1)) };
            play(&plan, &mut tables, &mut random, |tables| {
                assert!(worst_load(&network, tables, &rates) <= 10.01, "seed {seed}");
                left -= 1;
                left > 0
            });
        }
        assert_eq!(tables, second);
        play(
            &network.plan(&old, &first, Consistency::PerPacket).unwrap(),
            &mut old.clone(),
            &mut random,
            |tables| {
                overfilled += usize::from(worst_load(&network, tables, &rates) > 10.01);
                true
            },
        );
    }
    assert!(staged > 10 && overfilled > 0, "{staged} {overfilled}");
}
