//! The switches u, v, w and d, all linked, each with a host. `hd` and `hw` are both the service.

use std::collections::BTreeMap;
use std::process::{Child, Stdio};
use std::time::Duration;

use anyhow::{Result, ensure};
use routerd_lab::testing::{can_run_labs, start_lab, start_open_vswitch};
use routerd_lab::{Lab, wait_for};
use serde_json::Value;

use crate::relay::Relay;

pub const PATIENCE: Duration = Duration::from_secs(60);
pub const SERVICE: &str = "10.2.0.1";
const SWITCHES: [&str; 4] = ["u", "v", "w", "d"];
const LINKS: [[&str; 2]; 6] = [
    ["u:1", "v:1"],
    ["u:2", "w:1"],
    ["u:3", "d:1"],
    ["v:2", "w:2"],
    ["v:3", "d:2"],
    ["w:3", "d:3"],
];
const MAC: &str = "02:00:00:00:00:01";

#[derive(Clone, Copy, PartialEq)]
pub enum Make {
    Routerd,
    OpenVswitch,
}

pub struct Rig {
    pub lab: Lab,
    pub relays: BTreeMap<&'static str, Relay>,
}

/// Each of u, v and w sends the service's packets as `ways` says, with `;` between clauses.
/// Replies go straight back.
pub fn configuration(ways: [&str; 3]) -> String {
    let ways = SWITCHES.iter().zip(ways.into_iter().chain(["'hd'"]));
    let clauses = ways.map(|(switch, way)| {
        let each =
            way.split(';').map(|way| format!("{{ match = 'ip,nw_dst={SERVICE}', to = {way} }}"));
        format!("clauses.{switch} = [{}]\n", Vec::from_iter(each).join(", "))
    });
    clauses.collect::<String>() + "shortest-paths = {}"
}

/// Figure 2 of the paper on loop freedom.
pub const OLD: [&str; 3] = ["'d'", "'d'", "'v'"];
pub const NEW: [&str; 3] = ["'w'", "'u'", "'d'"];

fn topology() -> String {
    let mut text = "drain = '300ms'\nsettle = '200ms'\n".to_owned();
    for (n, name) in SWITCHES.iter().enumerate() {
        text += &format!("switch.{name}.address = 'tcp:127.0.0.1:700{n}'\n");
        text += &format!(
            "host.h{name} = {{ ports = '{name}:4', prefixes = '10.1.{n}.0/24', mac = '{MAC}' }}\n"
        );
    }
    for [one, other] in LINKS {
        text += &format!("[[link]]\nends = ['{one}', '{other}']\ncapacity = 10\n");
    }
    for host in ["hu", "hv"] {
        text += &format!("[[demand]]\nfrom = '{host}'\nmatch = 'ip,nw_dst={SERVICE}'\nrate = 7\n");
    }
    text + &format!(
        "[[property]]\nfrom = ['hu', 'hv']\nmatch = 'ip,nw_dst={SERVICE}'\nreaches = ['hd', 'hw']\n"
    )
}

impl Rig {
    /// With the old configuration installed. `agent` adds to the section of routerd's agents.
    pub fn start(make: Make, agent: &str) -> Result<Option<Self>> {
        if !can_run_labs(&["ovs-ofctl", "ovs-vswitchd"]) {
            return Ok(None);
        }
        let (mut nodes, mut links) = (String::new(), String::new());
        for (n, name) in SWITCHES.iter().enumerate() {
            let binds =
                if make == Make::Routerd { "'agent:/etc/routerd/routerd.toml'" } else { "" };
            let service =
                if n < 2 { String::new() } else { format!(", ip address add {SERVICE}/32 dev lo") };
            nodes += &format!(
                "    {name}: {{ binds: [{binds}] }}\n    h{name}: {{ exec: ['ip link set eth1 address {MAC}', \
                 ip address add 10.1.{n}.1/32 dev eth1, ip address add 10.1.{n}.128/25 dev lo, \
                 'ip neighbor add 192.0.2.1 lladdr 02:00:00:00:00:99 dev eth1', \
                 ip route add default via 192.0.2.1 dev eth1 onlink{service}] }}\n"
            );
            links += &format!("    - endpoints: ['{name}:eth4', 'h{name}:eth1']\n");
        }
        for ends in LINKS {
            links += &format!("    - endpoints: {:?}\n", ends.map(|end| end.replace(':', ":eth")));
        }
        let yaml = format!(
            "name: update\ntopology:\n  defaults: {{ kind: linux }}\n  nodes:\n{nodes}    controller: {{ binds: ['topology:/etc/update/topology'] }}\n  links:\n{links}"
        );
        let agent = format!(
            "dataplane.mode = 'xdp'\n[openflow.a]\nlisten = 'tcp:127.0.0.1:6653'\nports = {{ eth1 = 1, eth2 = 2, eth3 = 3, eth4 = 4 }}\n{agent}"
        );
        let lab = start_lab(
            env!("CARGO_BIN_EXE_routerd"),
            &yaml,
            &[("agent", &agent), ("topology", &topology())],
        )?;
        let mut relays = BTreeMap::new();
        for (port, name) in (7000..).zip(SWITCHES) {
            if make == Make::OpenVswitch {
                start_open_vswitch(&lab[name], "system", &["eth1", "eth2", "eth3", "eth4"])?;
            }
            wait_for("the ports", PATIENCE, || {
                let ports = lab[name].run("ovs-ofctl -O OpenFlow13 show tcp:127.0.0.1")?;
                let sockets = lab[name].run("routerd show dataplane --json || true")?;
                ensure!(
                    ports.matches("LIVE").count() >= 4 && !sockets.contains("\"sockets\": 0"),
                    "they are {ports}"
                );
                Ok(())
            })?;
            relays.insert(name, Relay::start(&lab["controller"], port, &lab[name])?);
        }
        let rig = Self { lab, relays };
        rig.apply(OLD, "--consistency none")?;
        Ok(Some(rig))
    }

    pub fn set_target(&self, ways: [&str; 3]) -> Result<()> {
        self.lab["controller"].replace_file("/etc/update/target", configuration(ways))
    }

    pub fn begin(&self, ways: [&str; 3], flags: &str) -> Result<Child> {
        self.set_target(ways)?;
        let mut command = self.lab["controller"].command("routerd");
        command.args(["update", "apply", "--json", "/etc/update/topology", "/etc/update/target"]);
        Ok(command
            .args(flags.split_whitespace())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()?)
    }

    pub fn apply(&self, ways: [&str; 3], flags: &str) -> Result<Value> {
        let report = finish(self.begin(ways, flags)?)?;
        ensure!(report["error"].is_null(), "{report}");
        Ok(report)
    }

    pub fn await_flow(&self, switch: &str, text: &str) -> Result<()> {
        wait_for(text, PATIENCE, || {
            let flows = self.flows(switch)?;
            ensure!(flows.contains(text), flows);
            Ok(())
        })
    }

    pub fn flows(&self, switch: &str) -> Result<String> {
        self.lab[switch]
            .run("ovs-ofctl -O OpenFlow13 --no-names --no-stats dump-flows tcp:127.0.0.1")
    }
}

pub fn finish(update: Child) -> Result<Value> {
    let output = update.wait_with_output()?;
    let report: Value = serde_json::from_slice(&output.stdout)?;
    ensure!(output.status.success() == report["error"].is_null(), "{report}");
    Ok(report)
}
