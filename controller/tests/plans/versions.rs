//! Per-packet and per-flow updates, with packets in flight and flows that come and go.

use rand::RngExt;
use rand::seq::IndexedRandom;
use routerd_controller::{Consistency, Plan, Step, Tables};

use crate::model::{Packet, Trip, best, carry_out, in_every_state, ready};
use crate::networks::Sample;

const PER_FLOW: Consistency = Consistency::PerFlow { idle: 1, deadline: 9, bits: 1 };

struct Flight {
    sent: Packet,
    at: Packet,
    path: Vec<usize>,
    since: usize,
}

struct World {
    sample: Sample,
    tables: Tables,
    /// Every configuration that has been asked for.
    versions: Vec<Tables>,
    clock: usize,
    flights: Vec<Flight>,
    flows: Vec<(Packet, Trip)>,
}

impl World {
    /// Sends a packet, and moves some on by a hop. Returns whether all that arrived kept to one version.
    fn move_packets(&mut self) -> bool {
        let Sample { network, random, packets, .. } = &mut self.sample;
        let sent = *packets.choose(random).unwrap();
        self.flights.push(Flight { sent, at: sent, path: Vec::new(), since: self.clock });
        let mut is_coherent = true;
        self.flights.retain_mut(|flight| {
            if !flight.path.is_empty() && random.random_bool(0.8) {
                return true;
            }
            flight.path.push(flight.at.switch);
            match network.hops(&self.tables, flight.at)[0].0 {
                Ok(next) => flight.at = next,
                Err(end) => {
                    let trip = (std::mem::take(&mut flight.path), end);
                    is_coherent &= self
                        .versions
                        .iter()
                        .any(|version| network.trip(version, flight.sent) == trip);
                    return false;
                }
            }
            true
        });
        is_coherent
    }

    /// Flows start and end, and a timed rule that none uses expires. Returns whether all kept their path.
    fn move_flows(&mut self) -> bool {
        let Sample { network, random, packets, .. } = &mut self.sample;
        self.flows.retain(|_| random.random_bool(0.95));
        let packet = *packets.choose(random).unwrap();
        if random.random_bool(0.5) {
            self.flows.push((packet, network.trip(&self.tables, packet)));
        }
        let used = self
            .flows
            .iter()
            .filter_map(|(it, _)| Some((it.switch, *best(&self.tables, 0, it)?.0)));
        let used: Vec<_> = used.collect();
        self.tables.0[packet.switch].retain(|place, rule| {
            !rule.is_timed() || used.contains(&(packet.switch, *place)) || random.random_bool(0.5)
        });
        self.flows.iter().all(|(packet, trip)| network.trip(&self.tables, *packet) == *trip)
    }

    /// Carries out so many steps. Returns whether packets, and whether flows, kept to one version.
    fn run(&mut self, plan: &Plan, mut steps: usize) -> [bool; 2] {
        let (mut done, mut began, mut kept) =
            (vec![false; plan.nodes.len()], vec![None; plan.nodes.len()], [true; 2]);
        while let choices @ [_, ..] = &ready(plan, &done)[..] {
            self.clock += 1;
            kept = [kept[0] & self.move_packets(), kept[1] & self.move_flows()];
            for _ in 0..self.sample.random.random_range(1..6) {
                let id = *choices.choose(&mut self.sample.random).unwrap();
                let began = *began[id].get_or_insert(self.clock);
                let is_due = match plan.nodes[id].step {
                    Step::Delay(_) => self.flights.iter().all(|flight| flight.since > began),
                    Step::Expiry { switch } => {
                        self.tables.0[switch].values().all(|rule| !rule.is_timed())
                    }
                    _ => true,
                };
                if is_due && !std::mem::replace(&mut done[id], true) {
                    carry_out(&plan.nodes[id].step, &mut self.tables);
                    steps -= 1;
                    if steps == 0 {
                        return kept;
                    }
                }
            }
        }
        kept
    }
}

/// Two updates are cut short by the next. Returns what [`World::run`] does.
fn three_updates(seed: u64, kind: Consistency) -> [bool; 2] {
    let mut sample = Sample::new(seed, 4);
    let tables = sample.overlapping(true);
    let mut world = World {
        sample,
        versions: vec![tables.clone()],
        tables,
        clock: 0,
        flights: Vec::new(),
        flows: Vec::new(),
    };
    let mut kept = [true; 2];
    for is_last in [false, false, true] {
        let is_resumed = world.versions.len() > 1 && seed.is_multiple_of(3);
        let new =
            if is_resumed { world.versions[1].clone() } else { world.sample.overlapping(true) };
        let plan = world.sample.network.plan(&world.tables, &new, kind).unwrap();
        world.versions.push(new.clone());
        let steps = if is_last {
            usize::MAX
        } else {
            world.sample.random.random_range(1..=plan.nodes.len().max(1))
        };
        let [packets, flows] = world.run(&plan, steps);
        kept = [kept[0] & packets, kept[1] & flows];
        assert!(!is_last || world.tables == new, "seed {seed}");
    }
    kept
}

#[test]
fn no_packet_in_flight_meets_two_versions() {
    let outcomes = Vec::from_iter((0..60).map(|seed| three_updates(seed, Consistency::PerPacket)));
    assert!(outcomes.iter().all(|[packets, _]| *packets), "{outcomes:?}");
    // The model does notice what is not promised.
    assert!(outcomes.iter().any(|[_, flows]| !flows));
    assert!((0..20).any(|seed| !three_updates(seed, Consistency::None)[0]));
}

#[test]
fn no_flow_changes_its_path() {
    (0..40).for_each(|seed| assert_eq!(three_updates(seed, PER_FLOW), [true; 2], "seed {seed}"));
}

#[test]
fn every_order_of_a_small_update_is_coherent() {
    let mut tried = 0;
    for seed in 0..30 {
        let mut sample = Sample::new(seed, 3 + seed as usize % 2);
        let (old, new) = (sample.one_destination(), sample.one_destination());
        let Sample { network, packets, .. } = &sample;
        let is_coherent = |tables: &Tables| {
            packets.iter().all(|&it| {
                [&old, &new]
                    .iter()
                    .any(|version| network.trip(version, it) == network.trip(tables, it))
            })
        };
        let plan = network.plan(&old, &new, Consistency::PerPacket).unwrap();
        assert_eq!(in_every_state(&plan, &old, 5000, is_coherent), Some(true), "seed {seed}");
        tried += usize::from(old != new);
    }
    assert!(tried > 10);
}

#[test]
fn only_the_traffic_that_changes_is_tagged() {
    let sample = Sample::new(1, 8);
    let old = sample.network.tables("shortest-paths = {}");
    let new = sample.network.tables("shortest-paths = {}\nclauses.s3 = { from = 'h3', match = 'tcp,nw_dst=10.0.2.0/24', to = 'drop' }");
    let plan = sample.network.plan(&old, &new, Consistency::PerPacket).unwrap();
    // A copy and a stamp, each added and removed, and the rule itself.
    assert_eq!(plan.writes(), 5);
    assert!(plan.nodes.iter().all(|node| node.step.switch().is_none_or(|switch| switch == 3)));
    assert!(sample.network.plan(&new, &new, PER_FLOW).unwrap().nodes.is_empty());
}
