//! One router and three hosts.
//!
//! Link N joins `r:ethN` (10.0.N.1, 2001:db8:N::1) to `hN:eth0` (10.0.N.2, 2001:db8:N::2). Behind
//! it, h1 owns 198.19.0.0/16 and 2001:db8:19::/48; h2 and h3 both own 198.18.0.0/16 and
//! 2001:db8:18::/48, of which the router knows only a part.

use std::fmt::Write;
use std::net::IpAddr;
use std::ops::Deref;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use routerd_lab::{Lab, Node, testing, wait_for};
use serde_json::Value;

pub const PATIENCE: Duration = Duration::from_secs(30);
pub const FAST_MODES: [&str; 2] = ["xdp", "af-xdp"];
/// Addresses of h2: on the router's link, and behind a gateway.
pub const TARGETS: [&str; 4] = ["10.0.2.2", "2001:db8:2::2", "198.18.0.9", "2001:db8:18::9"];

const CONFIG: &str = "/etc/routerd/routerd.toml";
const ROUTES: [(&str, &str); 4] = [
    ("198.19.0.0/16", "10.0.1.2"),
    ("2001:db8:19::/48", "2001:db8:1::2"),
    ("198.18.0.0/20", "10.0.2.2"),
    ("2001:db8:18::/52", "2001:db8:2::2"),
];

pub fn can_run() -> bool {
    testing::can_run_labs(&["ping", "nstat"])
}

/// The MAC address of the router (1) or the host (2) on a link.
pub fn mac(link: u8, end: u8) -> [u8; 6] {
    [2, 0, 0, 0, link, end]
}

pub fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

/// A `[[static]]` entry; `target` is the rest of it in TOML.
pub fn static_route(prefix: &str, target: &str) -> String {
    format!("[[static]]\nprefix = '{prefix}'\n{target}\n")
}

pub struct Rig {
    lab: Lab,
    pub mode: &'static str,
}

impl Deref for Rig {
    type Target = Lab;

    fn deref(&self) -> &Lab {
        &self.lab
    }
}

impl Rig {
    pub fn start(mode: &'static str) -> Result<Rig> {
        Rig::start_with(mode, [1500; 3], "")
    }

    /// `extra` is added to the router's configuration.
    pub fn start_with(mode: &'static str, mtus: [u32; 3], extra: &str) -> Result<Rig> {
        let files = [("routerd.toml", &*config(mode, extra))];
        let lab = testing::start_lab(env!("CARGO_BIN_EXE_routerd"), &topology(mtus)?, &files)?;
        let rig = Rig { lab, mode };
        for (prefix, _) in ROUTES {
            wait_for("the routes", PATIENCE, || rig.router().require_route(prefix))?;
        }
        (1..=3).try_for_each(|link| rig.set_up_host(link))?;
        rig.wait_for_fast_path()?;
        Ok(rig)
    }

    pub fn set_up_host(&self, link: u8) -> Result<()> {
        let owned = if link == 1 { 19 } else { 18 };
        let script = format!(
            "set -e
             ip address add 10.0.{link}.2/24 dev eth0
             ip address add 2001:db8:{link}::2/64 dev eth0
             ip route replace local 198.{owned}.0.0/16 dev lo
             ip route replace local 2001:db8:{owned}::/48 dev lo
             ip route add default via 10.0.{link}.1
             ip route add default via 2001:db8:{link}::1
             echo 1 > /proc/sys/net/ipv6/ip_nonlocal_bind"
        );
        self[&format!("h{link}")].run(&script).map(drop)
    }

    pub fn router(&self) -> &Node {
        &self["r"]
    }

    pub fn reconfigure(&mut self, mode: &'static str, extra: &str) -> Result<()> {
        self.mode = mode;
        self.rewrite_config(extra)
    }

    pub fn rewrite_config(&self, extra: &str) -> Result<()> {
        self.router().replace_file(CONFIG, config(self.mode, extra))?;
        self.router().reload().map(drop)
    }

    pub fn status(&self) -> Result<Value> {
        self.router().json("routerd show dataplane --json")
    }

    pub fn wait_for_status(&self, what: &str, holds: impl Fn(&Value) -> bool) -> Result<()> {
        wait_for(what, PATIENCE, || {
            let status = self.status()?;
            ensure!(holds(&status), "{status}");
            Ok(())
        })
    }

    /// Waits until a port is in a state, for a reason that contains `why`.
    pub fn wait_for_port(&self, name: &str, state: &str, why: &str) -> Result<()> {
        self.wait_for_status(&format!("{name} to be {state}"), |status| {
            status["ports"].as_array().into_iter().flatten().any(|port| {
                let reason = port["reason"].as_str().unwrap_or_default();
                port["name"] == name && port["state"] == state && reason.contains(why)
            })
        })
    }

    /// Waits until ordinary traffic between h1 and h2 takes the mode's own path.
    pub fn wait_for_fast_path(&self) -> Result<()> {
        if self.mode != "kernel" {
            self.wait_for_status("the mode to start", |status| {
                let has_workers = status["workers"].as_u64() > Some(0);
                status["mode"] == self.mode && has_workers == (self.mode == "af-xdp")
            })?;
        }
        wait_for("the fast path", PATIENCE, || self.on_own_path(|| self.ping_all()))
    }

    /// Runs traffic, and checks that the kernel forwarded it in kernel mode and else none of it.
    pub fn on_own_path<T>(&self, traffic: impl FnOnce() -> Result<T>) -> Result<T> {
        let before = self.kernel_forwarded()?;
        let outcome = traffic()?;
        let count = self.kernel_forwarded()? - before;
        ensure!(
            (count > 0) == (self.mode == "kernel"),
            "{}: the kernel forwarded {count}",
            self.mode
        );
        Ok(outcome)
    }

    pub fn ping(&self, target: &str) -> Result<()> {
        self["h1"].run(&format!("ping -c 1 -W 1 {target}")).map(drop)
    }

    pub fn ping_all(&self) -> Result<()> {
        TARGETS.into_iter().try_for_each(|target| self.ping(target))
    }

    pub fn kernel_forwarded(&self) -> Result<u64> {
        let names = "IpForwDatagrams Ip6OutForwDatagrams";
        let counters =
            self.router().json(&format!("nstat --json --ignore --noupdate --zeros {names}"))?;
        names.split(' ').map(|name| counters["kernel"][name].as_u64().context(name)).sum()
    }

    pub fn has_xdp(&self, interface: &str) -> Result<bool> {
        Ok(self.router().json(&format!("ip -json link show {interface}"))?[0]["xdp"].is_object())
    }

    pub fn fast_path_pid(&self) -> Result<u64> {
        self.router().process_pid("fastpath")
    }
}

fn config(mode: &str, extra: &str) -> String {
    let addresses = (1..=3).map(|link| {
        format!("interface.eth{link}.addresses = ['10.0.{link}.1/24', '2001:db8:{link}::1/64']\n")
    });
    let routes =
        ROUTES.map(|(prefix, gateway)| static_route(prefix, &format!("via = '{gateway}'")));
    let (addresses, routes) = (addresses.collect::<String>(), routes.concat());
    format!("router-id = '10.0.1.1'\ndataplane.mode = '{mode}'\n{addresses}{extra}\n{routes}")
}

fn topology(mtus: [u32; 3]) -> Result<String> {
    let mut text = format!(
        "name: fastpath
topology:
  nodes:
    r: {{ kind: linux, binds: ['routerd.toml:{CONFIG}'] }}
    h1: {{ kind: linux }}
    h2: {{ kind: linux }}
    h3: {{ kind: linux }}
  links:
"
    );
    for (link, mtu) in (1..).zip(mtus) {
        writeln!(
            text,
            "    - type: veth
      mtu: {mtu}
      endpoints:
        - {{ node: r, interface: eth{link}, mac: '02:00:00:00:0{link}:01' }}
        - {{ node: h{link}, interface: eth0, mac: '02:00:00:00:0{link}:02' }}"
        )?;
    }
    Ok(text)
}
