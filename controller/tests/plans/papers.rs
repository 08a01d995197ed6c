//! The papers' examples, from the files of the labs.

use std::path::Path;

use routerd_controller::{Consistency, Picture, Plan, Step, Tables, Topology, verify};

use crate::model::{Network, in_every_state};
use crate::ordered::{MINIMAL, TREE, is_loop_free};

fn lab<const N: usize>(name: &str, files: [&str; N]) -> (Network, [Tables; N]) {
    let folder =
        Path::new(env!("CARGO_MANIFEST_DIR")).join("../containerlab").join(name).join("update");
    let topology = Topology::read(&folder.join("topology.toml")).unwrap();
    let tables = files.map(|file| Tables::read(&folder.join(file), &topology).unwrap());
    (Network(topology), tables)
}

/// Each write that waits, as `SWITCH<PARENTS`.
fn dependencies(network: &Network, plan: &Plan) -> Vec<String> {
    let name = |id: usize| {
        plan.nodes[id].step.switch().map(|switch| network.0.switches[switch].name.clone())
    };
    let parent = |&id: &usize| {
        name(id).unwrap_or_else(|| {
            Vec::from_iter(plan.nodes[id].after.iter().filter_map(|&it| name(it))).join("|")
        })
    };
    let waiting = plan
        .nodes
        .iter()
        .enumerate()
        .filter(|(_, node)| !node.after.is_empty() && node.step != Step::Or);
    waiting
        .map(|(id, node)| {
            format!("{}<{}", name(id).unwrap(), node.after.iter().map(parent).collect::<String>())
        })
        .collect()
}

#[test]
fn in_figure_2_one_switch_waits_and_with_swapped_rules_for_either_of_two() {
    let (network, [old, new]) = lab("loop-free-update", ["fig2-old.toml", "fig2-new.toml"]);
    assert_eq!(dependencies(&network, &network.plan(&old, &new, MINIMAL).unwrap()), ["v<w"]);
    assert_eq!(dependencies(&network, &network.plan(&old, &new, TREE).unwrap()), ["u<w", "v<u"]);
    let u = network.0.switch_named("u").unwrap();
    let (mut swapped_old, mut swapped_new) = (old.clone(), new.clone());
    (swapped_old.0[u], swapped_new.0[u]) = (new.0[u].clone(), old.0[u].clone());
    let plan = network.plan(&swapped_old, &swapped_new, MINIMAL).unwrap();
    assert_eq!(dependencies(&network, &plan), ["v<u|w"]);
    assert!(Picture(&plan, &network.0).to_string().contains(">OR<"));
}

#[test]
fn figure_3_needs_helper_rules() {
    let (network, [old, new]) = lab("loop-free-update", ["fig3-old.toml", "fig3-new.toml"]);
    let packets = network.packets(&[0, 1, 2].map(|n| format!("ip,nw_dst=10.1.{n}.1")));
    let is_safe = |kind| {
        let plan = network.plan(&old, &new, kind).unwrap();
        (
            in_every_state(&plan, &old, 100_000, |tables| is_loop_free(&network, &packets, tables)),
            plan.notes.len(),
        )
    };
    assert_eq!([Consistency::None, MINIMAL].map(is_safe), [(Some(false), 0), (Some(true), 1)]);
}

#[test]
fn access_control_survives_only_a_per_packet_update() {
    for files in [["fig1-old.toml", "fig1-new.toml"], ["fig2-old.toml", "fig2-new.toml"]] {
        let (network, [old, new]) = lab("per-packet-update", files);
        let holds = |tables: &Tables| verify(&network.0, tables).unwrap().is_empty();
        assert!(holds(&old) && holds(&new));
        let naive = network.plan(&old, &new, Consistency::None).unwrap();
        assert_eq!(in_every_state(&naive, &old, 100_000, holds), Some(false));
        let (plan, mut random) = (
            network.plan(&old, &new, Consistency::PerPacket).unwrap(),
            rand::SeedableRng::seed_from_u64(1),
        );
        crate::model::play(&plan, &mut old.clone(), &mut random, |tables| {
            assert!(holds(tables));
            true
        });
    }
}

#[test]
fn a_violation_names_a_packet_and_its_path() {
    let (network, [old, mut mixed]) = lab("per-packet-update", ["fig1-old.toml", "fig1-new.toml"]);
    let f2 = network.0.switch_named("f2").unwrap();
    mixed.0[f2] = old.0[f2].clone();
    let found = verify(&network.0, &mixed).unwrap();
    assert_eq!(
        Vec::from_iter(found.iter().map(ToString::to_string)),
        [
            "`P1` does not hold: the packet eth_type=0x0800,ip_proto=1 goes guest2 > s > f2 > internet and is delivered"
        ]
    );

    let (network, [old, mut mixed]) = lab("loop-free-update", ["fig2-old.toml", "fig2-new.toml"]);
    let w = network.0.switch_named("w").unwrap();
    mixed.0[w] = old.0[w].clone();
    let found = &verify(&network.0, &mixed).unwrap()[0];
    assert_eq!(
        (&*found.property, found.path.join(" "), found.outcome),
        ("no loop", "hu u w v u w".into(), "loops")
    );
}
