//! `[openflow.NAME]`: an OpenFlow 1.3 agent.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::instances::{Instance, Section};
use crate::problem::Complaint;
use crate::reader::{Table, Value};
use crate::redistribute::Names;
use crate::{Attributes, Exports, Mode, ProtocolConfig, Secret, net};

pub(crate) const KEYS: &[&str] = &[
    "listen",
    "controllers",
    "tls",
    "ports",
    "datapath-id",
    "install",
    "distance",
    "fib-aware",
    "fail-mode",
    "fail-after",
    "max-flows",
    "packet-in-rate",
];
/// Higher numbers are OpenFlow's reserved ports.
const MAX_PORT: u32 = 0xffff_ff00;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Openflow {
    pub listen: Vec<Channel>,
    pub controllers: Vec<Channel>,
    pub tls: Option<Tls>,
    /// Each port's interface, by its number.
    pub ports: BTreeMap<u32, String>,
    pub datapath_id: Option<u64>,
    pub install: Install,
    /// Whether a flow that another plane displaces is removed, and the controller told.
    pub fib_aware: bool,
    /// How long flows outlive the last controller; for ever, if absent.
    pub standalone_after: Option<Duration>,
    pub max_flows: usize,
    /// In packets a second.
    pub packet_in_rate: u32,
    /// The data plane's, which decides what flows are possible.
    pub mode: Mode,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Channel {
    pub address: SocketAddr,
    pub uses_tls: bool,
}

/// The text of PEM files.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tls {
    pub certificate: String,
    pub key: Secret,
    /// Who must have signed the other end's certificate.
    pub authority: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Install {
    /// Flows skip selection.
    Preemptive,
    /// Flows are offers like any others.
    Rib { distance: u8 },
}

/// Agents have no `interface` sections, so none can clash.
pub(crate) fn read(section: &Section<'_>, names: &Names<'_>) -> Option<Instance> {
    let table = &section.table;
    let channels = |key| {
        let mut channels: Vec<Channel> = table
            .items_of(key)
            .filter_map(|item| read_channel(item, table.get("tls").is_some()))
            .collect();
        channels.sort_unstable();
        channels.dedup();
        channels
    };
    let openflow = Openflow {
        listen: channels("listen"),
        controllers: channels("controllers"),
        tls: table.read("tls", read_tls),
        ports: read_ports(table, names),
        datapath_id: table.read("datapath-id", |value| value.integer(1..=i64::MAX.cast_unsigned())),
        install: match read_choice(table, "install", ["preemptive", "rib"], "distance") {
            Some(distance) => Install::Rib {
                distance: distance.and_then(|v| v.integer(Attributes::DISTANCES)).unwrap_or(2),
            },
            None => Install::Preemptive,
        },
        fib_aware: table.flag("fib-aware"),
        standalone_after: read_choice(table, "fail-mode", ["secure", "standalone"], "fail-after")
            .map(|delay| delay.and_then(Value::duration).unwrap_or(Duration::from_secs(15))),
        max_flows: table.read("max-flows", |value| value.integer(1..=1_000_000)).unwrap_or(100_000),
        packet_in_rate: table
            .read("packet-in-rate", |value| value.integer(1..=100_000))
            .unwrap_or(1000),
        mode: names.dataplane.mode,
    };
    let needs_verdicts = openflow.fib_aware && openflow.install != Install::Preemptive;
    let exports = needs_verdicts.then(|| Exports { fib_aware: true, ..Exports::default() });
    Some(Instance { exports, protocol: ProtocolConfig::Openflow(openflow) })
}

/// `Some` for the second of two choices, with the value of the key that only that one has.
fn read_choice<'a>(
    table: &Table<'a>,
    key: &str,
    [usual, other]: [&str; 2],
    detail: &str,
) -> Option<Option<Value<'a>>> {
    let is_other = table
        .get(key)
        .map_or(Some(false), |value| value.choice(&[(usual, false), (other, true)]))?;
    match table.get(detail) {
        Some(stray) if !is_other => stray.reject_key(Complaint::new(
            format!("`{detail}` has no meaning here"),
            format!("add `{key} = \"{other}\"`"),
        )),
        value => is_other.then_some(value),
    }
}

pub fn read_channel(item: Value<'_>, has_tls: bool) -> Option<Channel> {
    item.parse(|text| {
        let lowercase = text.to_lowercase();
        let secured = ["tls:", "ssl:"].iter().find_map(|scheme| lowercase.strip_prefix(scheme));
        match secured.or(lowercase.strip_prefix("tcp:")).unwrap_or(&lowercase).parse() {
            Ok(_) if secured.is_some() && !has_tls => Err(Complaint::new(
                format!("`{text}` needs certificates"),
                "add `tls = { certificate, key, ca }`",
            )),
            Ok(address) => Ok(Channel { address, uses_tls: secured.is_some() }),
            Err(_) => Err(Complaint::new(
                format!("`{text}` is not an address and a port"),
                "write it like \"tcp:127.0.0.1:6653\" or \"tls:[2001:db8::1]:6653\"",
            )),
        }
    })
}

pub fn read_tls(value: Value<'_>) -> Option<Tls> {
    let table = value.table(&["certificate", "key", "ca"])?;
    let pem = |key, kind: &str| {
        let value = table.require(key)?;
        match value.file()? {
            (_, text) if text.contains(&format!("{kind}-----")) => Some(text),
            _ => value.reject(format!("the file holds no PEM {}", kind.to_lowercase())),
        }
    };
    let [certificate, key, authority] =
        [pem("certificate", "CERTIFICATE"), pem("key", "PRIVATE KEY"), pem("ca", "CERTIFICATE")];
    Some(Tls { certificate: certificate?, key: key?.as_str().into(), authority: authority? })
}

fn read_ports(table: &Table<'_>, names: &Names<'_>) -> BTreeMap<u32, String> {
    let (mut ports, fast) = (BTreeMap::new(), &names.dataplane.interfaces);
    if table.entries_of("ports").next().is_none() {
        table.whole.reject_key::<()>(Complaint::new(
            "an agent needs ports",
            "number its interfaces, as in `ports = { eth1 = 1, eth2 = 2 }`",
        ));
    }
    for entry in table.entries_of("ports") {
        let Some((name, number)) =
            entry.parse_key(net::interface_name).zip(entry.integer(1..=MAX_PORT))
        else {
            continue;
        };
        if names.dataplane.mode != Mode::Kernel && !fast.is_empty() && !fast.contains(&name) {
            let help = "add it to `dataplane.interfaces`";
            entry.reject_key::<()>(Complaint::new(
                format!("{name} is not on the fast path, where flows are carried out"),
                help,
            ));
        } else if let Some(other) = ports.insert(number, name) {
            entry.reject::<()>(format!("{other} is port {number} already"));
        }
    }
    ports
}

/// Policy rules stand in one order, and "the last writer wins" is not one.
pub(crate) fn check_shared_ports<'s, 'a: 's>(
    agents: impl Iterator<Item = &'s Section<'a>>,
    mode: Mode,
) {
    let mut owners = BTreeMap::new();
    let preempts = |agent: &&Section<'_>| {
        !agent
            .table
            .get("install")
            .and_then(Value::string)
            .is_some_and(|word| word.eq_ignore_ascii_case("rib"))
    };
    for agent in agents.filter(|_| mode == Mode::Kernel).filter(preempts) {
        for entry in agent.table.entries_of("ports") {
            if let Some(other) = owners.insert(entry.key, &agent.name) {
                let help = "preemptive agents can share a port only with `dataplane.mode` \"xdp\" or \"af-xdp\"";
                entry.reject_key::<()>(Complaint::new(
                    format!("{} is a port of `{other}` already", entry.key),
                    help,
                ));
            }
        }
    }
}
