//! The checker and the migration planner.
#![cfg(test)]

mod bgp;
mod brute_force;
mod findings;
mod flows;
mod isps;
mod migrations;
mod mistakes;
mod simulated;
mod theorems;

use routerd_analysis::Network;
use routerd_analysis::check::{Finding, Kind, Options, Report, check};
use routerd_networks::Sketch;

/// The prefix that most tests follow, and its first three numbers.
const P: &str = "192.0.2.0/24";
const LAN: &str = "192.0.2";

fn read(sketch: &Sketch) -> Network {
    Network::read(&sketch.write().unwrap().topology).unwrap_or_else(|problems| panic!("{problems}"))
}

fn check_with(sketch: &Sketch, failures: usize) -> Report {
    check(&read(sketch), Options { failures, seed: 0 }, &|| {})
}

fn findings_for<'a>(report: &'a Report, prefix: &str) -> impl Iterator<Item = &'a Finding> {
    let prefix = prefix.parse().unwrap();
    report.findings.iter().filter(move |finding| finding.prefixes.contains(&prefix))
}

/// The one finding for a prefix, which must be of this kind and at these routers.
#[track_caller]
fn sole<'a>(report: &'a Report, prefix: &str, kind: Kind, routers: &[&str]) -> &'a Finding {
    let found: Vec<&Finding> = findings_for(report, prefix).collect();
    assert!(matches!(found[..], [it] if it.kind == kind && it.routers == routers), "{report}");
    found[0]
}

/// `SEEDS=FIRST..END` tries others.
fn seeds(usual: u64) -> std::ops::Range<u64> {
    let Ok(range) = std::env::var("SEEDS") else { return 0..usual };
    let (first, end) = range.split_once("..").unwrap();
    first.parse().unwrap()..end.parse().unwrap()
}

fn static_route(prefix: &str, target: &str) -> String {
    format!("[[static]]\nprefix = '{prefix}'\n{target}")
}

fn via(prefix: &str, gateway: impl std::fmt::Display) -> String {
    static_route(prefix, &format!("via = '{gateway}'"))
}

/// Gives a router an agent on all its interfaces. Link N is port N + 1, and the LAN is 100.
fn add_agent(sketch: &mut Sketch, router: usize, name: &str, flows: &str) {
    let mut ports =
        Vec::from_iter(sketch.links_of(router).map(|link| format!("e{link} = {}", link + 1)));
    ports.extend(sketch.lans.iter().find(|lan| lan.0 == router).map(|_| "lan = 100".to_owned()));
    let ports = ports.join(", ");
    sketch.add(router, format!("[dataplane]\nmode = 'xdp'\n[openflow.{name}]\nlisten = '127.0.0.1:6653'\nports = {{ {ports} }}"));
    sketch.flows[router] = Some(flows.to_owned());
}

/// Flows that send what matches over a link to a router, whichever port it came by.
fn send(matches: &str, link: usize, to: usize) -> String {
    let (port, rewrite) =
        (link + 1, format!("actions=set_field:{}->eth_dst", Sketch::mac(link, to)));
    format!(
        "priority=1,{matches},{rewrite},output:{port}\npriority=2,in_port={port},{matches},{rewrite},in_port\n"
    )
}
