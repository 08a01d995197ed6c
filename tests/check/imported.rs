//! Labs that others wrote for FRR, imported, against the same labs run unchanged.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};
use routerd_lab::testing::{can_run_labs, shared_data};
use routerd_lab::topology::{Role, Topology};
use routerd_lab::{Lab, NextHop, Node, wait_for};

use crate::{ROUTERD, routerd};

fn table(node: &Node) -> Result<BTreeMap<String, (String, Vec<NextHop>)>> {
    let routes = node.routes()?.into_iter().map(|mut route| {
        route.next_hops.sort();
        (route.prefix.to_string(), (route.kind, route.next_hops))
    });
    Ok(routes.collect())
}

/// Under both, `host` must also reach `far`.
fn ends_with_the_same_routes(lab: &str, host: &str, far: &str) -> Result<()> {
    let Some(original) = shared_data(lab) else { return Ok(()) };
    let copy = tempfile::tempdir()?;
    let folder = original.parent().unwrap().join(".");
    ensure!(
        Command::new("cp")
            .args(["-r", "--no-preserve=mode"])
            .args([&folder, copy.path()])
            .status()?
            .success()
    );
    let path = copy.path().join(original.file_name().unwrap());
    let mut routers = Vec::new();
    for node in Topology::read(&path)?.nodes.iter().filter(|node| node.role == Role::Frr) {
        let conf = node.source_of("/etc/frr/frr.conf").unwrap();
        let (status, printed) =
            routerd(&[&"import", &"frr", &conf, &"-o", &conf.with_file_name("routerd.toml")]);
        ensure!(status == 0, "{printed}");
        routers.push(node.name.clone());
    }
    let text = fs::read_to_string(&path)?
        .replace("frr.conf:/etc/frr/frr.conf", "routerd.toml:/etc/routerd/routerd.toml");
    fs::write(
        &path,
        Vec::from_iter(text.lines().filter(|line| !line.contains("/etc/frr"))).join("\n"),
    )?;
    let (status, printed) = routerd(&[&"check", &original]);
    ensure!(status == 0, "{printed}");
    if !can_run_labs(&["vtysh"]) {
        return Ok(());
    }
    let (theirs, ours) = (Lab::start(&original, ROUTERD)?, Lab::start(&path, ROUTERD)?);
    // They keep OSPF's default timers, and wait 40 s to elect designated routers.
    wait_for("the same routes", Duration::from_secs(180), || {
        for name in &routers {
            let neighbors = theirs[name].run("vtysh -c 'show ip ospf neighbor'")?;
            ensure!(neighbors.matches("Full/").count() == 2 && ours[name].role() == Role::Routerd);
            let (expected, found) = (table(&theirs[name])?, table(&ours[name])?);
            ensure!(
                expected.values().any(|(_, hops)| hops.len() == 2),
                "FRR has only {expected:?}"
            );
            ensure!(found == expected, "{name} has\n{found:?}\nnot\n{expected:?}");
        }
        let ping = format!("ping -c 1 -W 1 {far}");
        theirs[host].run(&ping).and_then(|_| ours[host].run(&ping)).map(drop)
    })
}

#[test]
fn frr01() -> Result<()> {
    ends_with_the_same_routes("containerlab/frr01/frr01.clab.yml", "PC1", "192.168.13.2")
}

#[test]
fn ospf_basics() -> Result<()> {
    ends_with_the_same_routes("containerlab/ospf-basics/topology.clab.yml", "r1", "192.168.100.1")
}

#[test]
fn what_is_not_carried_over_is_listed_by_line_and_no_file_is_overwritten() {
    let folder = tempfile::tempdir().unwrap();
    let conf = folder.path().join("frr.conf");
    fs::write(&conf, "ip route 192.0.2.0/24 10.0.0.1\nrouter isis 1\n").unwrap();
    let (status, printed) = routerd(&[&"import", &"frr", &conf]);
    assert!(
        status == 1
            && printed.contains("192.0.2.0/24")
            && printed.contains("frr.conf:2: not carried over"),
        "{printed}"
    );
    assert_eq!(routerd(&[&"import", &"frr", &conf, &"-o", &conf]).0, 2);
    assert_eq!(routerd(&[&"import", &"frr", &folder.path().join("absent")]).0, 2);
}
