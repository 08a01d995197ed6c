//! Each lab as a user runs it. Its scenario holds the expectations.

use std::process::Command;

use routerd_lab::testing::can_run_labs;

use crate::{ROUTERD, topology};

/// Runs a lab, which must pass and print `finding`.
fn shows(name: &str, programs: &[&str], finding: &str) {
    if !can_run_labs(&[&["ping", "traceroute"], programs].concat()) {
        return;
    }
    let output = Command::new(ROUTERD).args(["lab", "run"]).arg(topology(name)).output().unwrap();
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(output.status.success() && printed.contains(finding), "{printed}");
}

#[test]
fn quickstart() {
    shows("quickstart", &[], "eth2 is down");
}

#[test]
fn quagga_redistribution() {
    shows("quagga-redistribution", &[], "static (wrong)");
}

#[test]
fn frr_failover_gap() {
    shows("frr-failover-gap", &["vtysh"], "out for");
}

#[test]
fn ospf_loop() {
    shows("ospf-loop", &[], "Time to live exceeded");
}

#[test]
fn rip_oscillation() {
    shows("rip-oscillation", &[], "lost so far");
}

#[test]
fn eigrp_oscillation() {
    shows("eigrp-oscillation", &[], "This prefix is flapping");
}

#[test]
fn two_stable_states() {
    shows("two-stable-states", &[], "from c to 192.0.2.10 is b > a > server");
}

#[test]
fn class_probe() {
    shows("class-probe", &[], "none (wrong)");
}

#[test]
fn openflow_blackhole() {
    shows("openflow-blackhole", &["ovs-ofctl"], "preempted by openflow.sdn");
}

#[test]
fn openflow_loop() {
    shows("openflow-loop", &["ovs-ofctl"], "Time to live exceeded");
}

#[test]
fn hybrid_sdn() {
    shows("hybrid-sdn", &["osken-manager"], "2  10.0.2.2");
}

#[test]
fn migrate_rip_to_ospf() {
    shows("migrate-rip-to-ospf", &[], "on a, b, c, d, in any order: one FIB-unaware plane");
}

#[test]
fn migrate_ospf_weights() {
    shows("migrate-ospf-weights", &[], "Time to live exceeded");
}

#[test]
fn migrate_eigrp_to_openflow() {
    shows("migrate-eigrp-to-openflow", &["ovs-ofctl"], "a temporary OSPF plane");
}

#[test]
fn per_packet_update() {
    shows("per-packet-update", &[], "no pings got through");
}

#[test]
fn per_flow_update() {
    shows("per-flow-update", &["python3"], "10.0.0.2 was reset");
}

#[test]
fn loop_free_update() {
    shows("loop-free-update", &[], "helper rules");
}

#[test]
fn frr_redistribution() {
    shows("frr-redistribution", &["vtysh"], "static (wrong)");
}

#[test]
fn backup_link() {
    shows("backup-link", &[], "stays on the backup");
}

#[test]
fn ibgp_loop() {
    shows("ibgp-loop", &[], "Time to live exceeded");
}

#[test]
fn federation() {
    shows("federation", &["openssl", "python3"], "we may not ask this");
}
