//! Loop-free and drop-free updates, and limits on rules.

use rand::RngExt;
use routerd_controller::{Consistency, Options, Plan, Step, Tables, plan};

use crate::model::{End, Network, Packet, in_every_state, play};
use crate::networks::Sample;

pub const MINIMAL: Consistency = Consistency::LoopFree { tree: false, drop_free: false };
pub const TREE: Consistency = Consistency::LoopFree { tree: true, drop_free: false };
const BOTH: Consistency = Consistency::LoopFree { tree: false, drop_free: true };

pub fn is_loop_free(network: &Network, packets: &[Packet], tables: &Tables) -> bool {
    packets.iter().all(|&packet| network.trip(tables, packet).1 != End::Loops)
}

/// The plan with one of a write's parents dropped, or with that one's parents in its place.
fn loosened(plan: &Plan) -> Vec<Plan> {
    let mut all = Vec::new();
    for (id, node) in plan.nodes.iter().enumerate().filter(|(_, node)| node.step != Step::Or) {
        for (place, &parent) in node.after.iter().enumerate() {
            let mut dropped = plan.clone();
            dropped.nodes[id].after.remove(place);
            let mut raised = dropped.clone();
            raised.nodes[id].after.extend(&plan.nodes[parent].after);
            all.push(dropped);
            all.extend((plan.nodes[parent].step != Step::Or).then_some(raised));
        }
    }
    all
}

#[test]
fn no_order_loops_and_no_dependency_can_be_dropped() {
    let (mut dependencies, mut conjunctions, mut choices, mut shorter) = (0, 0, 0, 0);
    for seed in 0..400 {
        let mut sample = Sample::new(seed, 3 + seed as usize % 6);
        let (old, new) = (sample.one_destination(), sample.one_destination());
        sample.packets.retain(|it| {
            it.key.get(routerd_flows::Field::Ipv4Dst) == 0x0a00_0001
                && it.key.get(routerd_flows::Field::IpProto) == 6
        });
        let is_safe = |plan: &Plan| {
            in_every_state(plan, &old, 5000, |tables| {
                is_loop_free(&sample.network, &sample.packets, tables)
            })
            .unwrap()
        };
        let [minimal, tree] =
            [MINIMAL, TREE].map(|kind| sample.network.plan(&old, &new, kind).unwrap());
        assert!(is_safe(&minimal) && is_safe(&tree), "seed {seed}");
        for looser in loosened(&minimal) {
            assert!(!is_safe(&looser), "seed {seed}: {minimal:#?}");
            dependencies += 1;
        }
        let count = |step: Step| {
            minimal
                .nodes
                .iter()
                .filter(|it| it.after.len() > 1 && (it.step == Step::Or) == (step == Step::Or))
                .count()
        };
        (conjunctions, choices) = (conjunctions + count(Step::And), choices + count(Step::Or));
        let total = |plan: &Plan| plan.chain_lengths().iter().sum::<usize>();
        shorter += usize::from(total(&minimal) < total(&tree));
    }
    assert!(
        dependencies > 300 && conjunctions > 0 && choices > 0 && shorter > 100,
        "{dependencies} {conjunctions} {choices} {shorter}"
    );
}

#[test]
fn overlapping_rules_keep_the_promise_through_interruptions() {
    let mut helped = 0;
    for seed in 0..120 {
        let (kind, mut sample) =
            ([MINIMAL, TREE, BOTH, Consistency::DropFree][seed as usize % 4], Sample::new(seed, 4));
        let mut tables = sample.overlapping(seed % 3 == 0);
        for is_last in [false, false, true] {
            let new = sample.overlapping(seed % 3 == 0);
            let Sample { network, random, packets, .. } = &mut sample;
            let plan = network
                .plan(&tables, &new, kind)
                .unwrap_or_else(|why| panic!("seed {seed}: {why}"));
            helped += plan.notes.len();
            let is_delivered = |tables: &Tables, packet: Packet| {
                matches!(network.trip(tables, packet).1, End::Host(_))
            };
            let kept = Vec::from_iter(
                packets.iter().filter(|&&it| is_delivered(&tables, it) && is_delivered(&new, it)),
            );
            let mut left = if is_last || kind == Consistency::DropFree {
                usize::MAX
            } else {
                random.random_range(1..=plan.nodes.len().max(1))
            };
            play(&plan, &mut tables, random, |tables| {
                assert!(
                    kind == Consistency::DropFree || is_loop_free(network, packets, tables),
                    "seed {seed}"
                );
                let drops =
                    || kept.iter().any(|&&packet| network.trip(tables, packet).1 == End::Dropped);
                assert!(kind == MINIMAL || kind == TREE || !drops(), "seed {seed}");
                left -= 1;
                left > 0
            });
            assert!(!is_last || tables == new, "seed {seed}");
        }
    }
    assert!(helped > 20, "{helped}");
}

#[test]
fn a_limit_holds_in_any_order_or_the_plan_is_refused() {
    let mut outcomes = [0; 2];
    for seed in 0..90 {
        let kind =
            [Consistency::DropFree, Consistency::None, Consistency::PerPacket][seed as usize % 3];
        let mut sample = Sample::new(seed, 4);
        let (mut tables, new) = (sample.overlapping(true), sample.overlapping(true));
        let spare = if kind == Consistency::PerPacket { 10 } else { seed as usize % 2 };
        let limits = Vec::from_iter(
            tables.0.iter().zip(&new.0).map(|(old, new)| Some(old.len().max(new.len()) + spare)),
        );
        let outcome = plan(
            &sample.network.0,
            &tables,
            &new,
            &Options { consistency: kind, limits: limits.clone() },
        );
        outcomes[usize::from(outcome.is_ok())] += 1;
        match outcome {
            Err(why) => {
                assert!(kind != Consistency::None && why.0.contains("cannot both hold"), "{why}")
            }
            Ok(plan) => {
                play(&plan, &mut tables, &mut sample.random, |tables| {
                    assert!(
                        tables
                            .0
                            .iter()
                            .zip(&limits)
                            .all(|(table, limit)| Some(table.len()) <= *limit),
                        "seed {seed}"
                    );
                    true
                });
                assert_eq!(tables, new);
            }
        }
    }
    assert!(outcomes[0] > 5 && outcomes[1] > 35, "{outcomes:?}");
}

#[test]
fn a_full_switch_cannot_add_before_it_removes() {
    let network = |limit| {
        Network::new(&format!(
            "max-rules = {limit}\nswitch.s = {{}}\nhost.a.ports = 's:1'\nhost.b.ports = 's:2'"
        ))
    };
    let [old, new] = ["24", "16"].map(|length| {
        network(5)
            .tables(&format!("clauses.s = {{ match = 'ip,nw_dst=10.0.0.0/{length}', to = 'b' }}"))
    });
    assert!(
        network(5)
            .plan(&old, &new, Consistency::DropFree)
            .unwrap_err()
            .0
            .contains("limit of 5 rules on s")
    );
    assert!(
        network(4)
            .plan(&old, &new, Consistency::None)
            .unwrap_err()
            .0
            .contains("needs 5 rules on s")
    );
    let first_adds = |limit, kind| {
        matches!(
            network(limit).plan(&old, &new, kind).unwrap().nodes[0].step,
            Step::Write { rule: Some(_), .. }
        )
    };
    assert!(first_adds(6, Consistency::DropFree) && !first_adds(5, Consistency::None));
}
