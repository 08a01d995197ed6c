//! A large table moves to another link without its routes being written again.

use anyhow::ensure;
use routerd_ribmgr::LARGE_GROUP;

use crate::rig::{Rig, eventually, statics};

const ROUTES: u32 = LARGE_GROUP as u32 + 100;
const FLOATING_GATEWAY: &str = "
[[static]]
prefix = '172.16.0.1/32'
via = '10.0.1.2'
[[static]]
prefix = '172.16.0.1/32'
via = '10.0.2.2'
distance = 200
";

fn expect_gateway(rig: &Rig, gateway: &str) {
    eventually(&format!("the table to lead to {gateway}"), || {
        for subnet in (0..ROUTES).step_by(500) {
            let line = format!("ip -json route get 100.{}.{}.1", 64 + subnet / 256, subnet % 256);
            let route = rig.router().json(&line)?;
            ensure!(route[0]["gateway"] == gateway, "it is {route}");
        }
        Ok(())
    });
}

/// Waits until the last route has a standby or none, and nothing is left to write.
fn settled_writes(rig: &Rig, has_standby: bool) -> u64 {
    eventually("the kernel to have it all", || {
        let route = rig.run(&format!("ip route show 100.{}.0.0/24", 64 + ROUTES / 256));
        ensure!(!route.is_empty() && route.contains("weight 256") == has_standby, "it is {route}");
        let kernel = &rig.show("dataplane")["kernel"];
        ensure!(kernel["pending"] == 0 && kernel["refused"] == 0, "it has {kernel}");
        Ok(kernel["writes"].as_u64().unwrap())
    })
}

/// With the RIB manager stopped, only the kernel can have made the move.
fn cut_and_expect_backup(rig: &Rig) {
    let before = settled_writes(rig, true);
    expect_gateway(rig, "10.0.1.2");
    assert!(rig.run("routerd explain 100.64.0.1").contains("it goes via 10.0.2.2 on eth2"));
    rig.signal("rib", "STOP");
    rig.lab["peer"].set_link("eth1", false).unwrap();
    expect_gateway(rig, "10.0.2.2");
    rig.signal("rib", "CONT");
    eventually("the RIB to follow", || {
        ensure!(!rig.run("routerd explain 100.64.0.1").contains("If its link fails"));
        Ok(())
    });
    assert!(settled_writes(rig, false) <= before + 1);
    expect_gateway(rig, "10.0.2.2");
}

#[test]
fn a_recursive_table_fails_over_and_back_in_one_step() {
    let Some(rig) = Rig::start(&(statics(ROUTES, "172.16.0.1") + FLOATING_GATEWAY)) else { return };
    cut_and_expect_backup(&rig);
    let changes = rig.kernel_changes(|| {
        rig.lab["peer"].set_link("eth1", true).unwrap();
        expect_gateway(&rig, "10.0.1.2");
    });
    assert!(changes.len() < 20, "{changes:?}");
    assert_eq!(rig.run("sysctl -n net.ipv4.nexthop_compat_mode").trim(), "1");

    settled_writes(&rig, true);
    rig.signal("rib", "KILL");
    eventually("a new RIB manager", || {
        ensure!(rig.process("rib")["restarts"] == 1);
        ensure!(rig.run("routerd explain 100.64.0.1 || true").contains("If its link fails"));
        Ok(())
    });
    assert_eq!(settled_writes(&rig, true), 0);
    cut_and_expect_backup(&rig);
    rig.router().stop_daemon().unwrap();
    assert_eq!(rig.run("ip nexthop; ip route show proto 201"), "");
}

#[test]
fn a_floating_table_that_comes_later_stands_by() {
    let primary = statics(ROUTES, "10.0.1.2");
    let Some(rig) = Rig::start(&primary) else { return };
    settled_writes(&rig, false);
    rig.reload(&(primary + &statics(ROUTES, "10.0.2.2").replace("via", "distance = 200\nvia")));
    cut_and_expect_backup(&rig);
    rig.lab["peer"].set_link("eth1", true).unwrap();
    expect_gateway(&rig, "10.0.1.2");
    settled_writes(&rig, true);
}
