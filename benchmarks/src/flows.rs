//! Installing flows with `ovs-ofctl`, which waits for a barrier after each.

use std::time::Instant;

use anyhow::{Result, ensure};
use routerd_lab::{testing, wait_for};

use crate::Settings;
use crate::probe::{PATIENCE, resident_in};
use crate::report::{Comparison, TENTH, in_pairs};

const FLOWS: usize = 10_000;
const CONFIG: &str = "dataplane.mode = 'xdp'
openflow.a = { listen = 'tcp:127.0.0.1:6653', ports = { eth1 = 1, eth2 = 2 } }";

pub fn run(settings: &Settings) -> Result<Vec<Comparison>> {
    let contenders = [(false, FLOWS), (true, FLOWS), (true, FLOWS / 10)];
    let [times, sizes] = in_pairs(settings.rounds, &["Open vSwitch", "routerd", TENTH], |place| {
        install(contenders[place].0, contenders[place].1)
    })?;
    Ok(vec![
        Comparison::of("Installing 10,000 flows, with a barrier after each", "s", times)
            .with_growth_target(),
        Comparison::of("Memory with the flows installed", "MiB", sizes).with_growth_target(),
    ])
}

/// The time in seconds, and the memory in MiB.
fn install(is_routerd: bool, count: usize) -> Result<[f64; 2]> {
    let flow = |n: usize| format!("ip,nw_dst=198.18.{}.{},actions=output:2\n", n / 256, n % 256);
    let flows: String = (0..count).map(flow).collect();
    let config = if is_routerd { ", 'config:/etc/routerd/routerd.toml'" } else { "" };
    let topology = format!(
        "name: flows
topology:
  defaults: {{ kind: linux }}
  nodes:
    switch: {{ binds: ['flows:/etc/load/flows'{config}] }}
    peer: {{}}
  links:
    - {{ endpoints: ['switch:eth1', 'peer:eth1'], mtu: 1500 }}
    - {{ endpoints: ['switch:eth2', 'peer:eth2'], mtu: 1500 }}
"
    );
    let lab = testing::start_lab(
        crate::routerd_binary()?,
        &topology,
        &[("config", CONFIG), ("flows", &flows)],
    )?;
    let node = &lab["switch"];
    if !is_routerd {
        testing::start_open_vswitch(node, "system", &["eth1", "eth2"])?;
    }
    let ofctl = |command| node.run(&format!("ovs-ofctl -O OpenFlow13 --no-names {command}"));
    wait_for("the ports", PATIENCE, || {
        ensure!(ofctl("show tcp:127.0.0.1")?.matches("LIVE").count() >= 2, "not all are live");
        Ok(())
    })?;
    let start = Instant::now();
    ofctl("add-flows tcp:127.0.0.1 /etc/load/flows")?;
    let time = start.elapsed();
    let total = ofctl("dump-aggregate tcp:127.0.0.1")?;
    ensure!(total.contains(&format!("flow_count={count}")), "the switch has {total}");
    Ok([time.as_secs_f64(), resident_in(node)?])
}
