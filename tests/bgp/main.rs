//! BGP on real kernels, with FRR and BIRD in each role.
//!
//! `r` is routerd, and `peer` the other make. `far` is routerd too.
//! Each announces 172.16.N.0/24 and 2001:db8:N::/48, where N is 1, 2 and 3 in that order.
#![cfg(test)]

mod operating;
mod roles;

use std::time::Duration;

use anyhow::{Result, ensure};
use routerd_lab::testing::{can_run_labs, start_lab};
use routerd_lab::{Lab, Node, wait_for};

const PATIENCE: Duration = Duration::from_secs(60);
const CONFIG: &str = "/etc/routerd/routerd.toml";
/// Both are too large for two octets.
const OUR_AS: u32 = 4_200_000_001;
const OTHER_AS: u32 = 4_200_000_002;
const OPEN: &str = "import = 'all', export = 'all', families = ['ipv4', 'ipv6']";

#[derive(Clone, Copy, PartialEq)]
enum Make {
    Frr,
    Bird,
}

fn prefixes(n: u8) -> [String; 2] {
    [format!("172.16.{n}.0/24"), format!("2001:db8:{n}::/48")]
}

fn routerd(n: u8, number: u32, neighbors: &str) -> String {
    let statics =
        prefixes(n).map(|prefix| format!("{{ prefix = '{prefix}', blackhole = true }}")).join(", ");
    format!(
        "router-id = '10.255.0.{n}'\nstatic = [{statics}]\n[bgp.a]\nas = {number}\nredistribute = 'static'\n{neighbors}"
    )
}

/// All three are on one LAN, as 10.0.0.N and fd00::N.
fn start(make: Make, [ours, theirs, far]: [&str; 3]) -> Result<Option<Lab>> {
    let (program, path) = match make {
        Make::Frr => ("vtysh", "/etc/frr/frr.conf"),
        Make::Bird => ("bird", "/etc/bird/bird.conf"),
    };
    if !can_run_labs(&[program]) {
        return Ok(None);
    }
    let link = |(n, node)| {
        format!(
            "    - {{ endpoints: ['{node}:eth1', 'lan:p{n}'], ipv4: [10.0.0.{n}/24], ipv6: ['fd00::{n}/64'] }}\n"
        )
    };
    let topology = format!(
        "name: bgp
topology:
  defaults: {{ kind: linux }}
  nodes:
    r: {{ binds: ['r:{CONFIG}'] }}
    peer: {{ binds: ['peer:{path}'] }}
    far: {{ binds: ['far:{CONFIG}'] }}
    lan: {{ kind: bridge }}
  links:
{}",
        (1..).zip(["r", "peer", "far"]).map(link).collect::<String>()
    );
    start_lab(
        env!("CARGO_BIN_EXE_routerd"),
        &topology,
        &[("r", ours), ("peer", theirs), ("far", far)],
    )
    .map(Some)
}

/// Waits until a kernel has, or lacks, both prefixes of a router.
fn await_prefixes(node: &Node, n: u8, are_wanted: bool) -> Result<()> {
    prefixes(n).iter().try_for_each(|prefix| {
        wait_for(&format!("{prefix} at {} to be {are_wanted}", node.name()), PATIENCE, || {
            let route = node.route(prefix)?.filter(|route| !route.next_hops.is_empty());
            ensure!(route.is_some() == are_wanted, "{}", node.log());
            Ok(())
        })
    })
}

fn await_output(node: &Node, command: &str, text: &str) -> Result<()> {
    wait_for(&format!("`{command}` to say `{text}`"), PATIENCE, || {
        let printed = node.run(command)?;
        ensure!(printed.contains(text), printed);
        Ok(())
    })
}

fn reload(node: &Node, config: &str) -> Result<()> {
    node.replace_file(CONFIG, config)?;
    node.reload().map(drop)
}
