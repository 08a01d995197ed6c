//! `[bgp.NAME]`: BGP-4 for IPv4 and IPv6 unicast.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::instances::{Instance, Section};
pub use crate::path::{AsPath, Community, PathTraits, Segment};
use crate::problem::Complaint;
use crate::reader::{Table, Value};
use crate::redistribute::{Capacity, Names};
use crate::rip::Emulation;
use crate::router::read_router_id;
use crate::{
    Attributes, Exports, Family, Policy, ProtocolConfig, Redistribute, Secret, Source, keys, net,
};

pub(crate) const KEYS: &[&str] = &[
    "as",
    "router-id",
    "cluster-id",
    "port",
    "distance",
    "internal-distance",
    "advertise",
    "multipath",
    "networks",
    "redistribute",
    "timers",
    "emulate",
    "neighbor",
];
const NEIGHBOR_KEYS: &[&str] = &[
    "as",
    "description",
    "import",
    "export",
    "families",
    "route-reflector-client",
    "next-hop-self",
    "multihop",
    "update-source",
    "enforce-first-as",
    "max-prefixes",
    "passive",
    "shutdown",
    "port",
    "timers",
    "authentication",
];
pub const PORT: u16 = 179;
/// RFC 6793: what stands for a four-octet number where only two fit.
pub const AS_TRANS: u32 = 23456;
const MAX_NEIGHBORS: usize = 2048;
const MAX_PREFIXES: u32 = 10_000_000;
/// Of Linux's TCP MD5.
const MAX_KEY_LEN: usize = 80;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bgp {
    pub autonomous_system: u32,
    pub router_id: Ipv4Addr,
    pub cluster_id: Ipv4Addr,
    pub port: u16,
    pub distance: u8,
    pub internal_distance: u8,
    /// Whether it passes on its best route even when another source's is active.
    pub advertises_best: bool,
    /// The most routes that share a prefix's traffic.
    pub multipath: u8,
    /// Prefixes whose active route it advertises, whichever source that is from.
    pub networks: BTreeSet<IpNet>,
    /// The RIB manager only picks the routes. What these rules set is left to the instance.
    pub redistribute: BTreeMap<Source, Redistribute>,
    pub emulate: Option<Emulation>,
    pub neighbors: BTreeMap<IpAddr, Neighbor>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Neighbor {
    pub session: Session,
    pub description: Option<String>,
    /// Absent, nothing passes (RFC 8212).
    pub import: Option<Policy>,
    pub export: Option<Policy>,
    pub is_client: bool,
    pub next_hop_self: bool,
    pub enforce_first_as: bool,
    /// Of accepted routes, in each family.
    pub max_prefixes: u32,
    pub passive: bool,
    pub shutdown: bool,
    pub timers: Timers,
}

impl Neighbor {
    /// Whether any route may be advertised to it.
    pub fn exports(&self) -> bool {
        self.export.as_ref().is_some_and(|policy| !policy.is_empty())
    }
}

/// The settings that a session cannot outlive.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Session {
    pub autonomous_system: u32,
    pub is_external: bool,
    pub families: BTreeSet<Family>,
    /// With 1, the neighbour must be on a connected subnet.
    pub ttl: u8,
    pub update_source: Option<UpdateSource>,
    pub port: u16,
    pub key: Option<Secret>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum UpdateSource {
    Address(IpAddr),
    Interface(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timers {
    pub hold: Duration,
    /// It is never longer than a third of the hold time that a session agrees on.
    pub keepalive: Option<Duration>,
    /// The longest wait between attempts to connect.
    pub connect_retry: Duration,
    /// How long a neighbour that passed `max-prefixes` is kept away.
    pub limit_retry: Duration,
}

impl Default for Timers {
    fn default() -> Self {
        let [hold, connect_retry, limit_retry] = [90, 30, 300].map(Duration::from_secs);
        Self { hold, keepalive: None, connect_retry, limit_retry }
    }
}

pub(crate) fn read(section: &Section<'_>, names: &Names<'_>) -> Option<Instance> {
    let table = &section.table;
    let capacity = Capacity {
        family: None,
        metrics: 0..=u32::MAX,
        default_metric: 0,
        max_tag: u32::MAX,
        own_keys: &[],
    };
    let distance = |key, default| {
        table.read(key, |value| value.integer(Attributes::DISTANCES)).unwrap_or(default)
    };
    let classes = [("active", false), ("best", true)];
    let router_id = section.router_id(names, true);
    let autonomous_system = table.require("as").and_then(read_as_number);
    let timers = read_timers(table, Timers::default());
    let mut neighbors = BTreeMap::new();
    for entry in table.entries_of("neighbor") {
        let address = entry.parse_key(neighbor_address);
        // Without quotes, the rest of the address has become keys.
        if address.is_none() && entry.entries().any(|inner| inner.key.parse::<u8>().is_ok()) {
            continue;
        }
        if neighbors.len() == MAX_NEIGHBORS {
            return entry.reject_key(format!("an instance has at most {MAX_NEIGHBORS} neighbours"));
        }
        let neighbor = read_neighbor(entry, address, autonomous_system, timers, names);
        if let Some((address, neighbor)) = address.zip(neighbor)
            && neighbors.insert(address, neighbor).is_some()
        {
            entry.reject_key::<()>(format!("neighbour {address} is given twice"));
        }
    }
    let bgp = Bgp {
        router_id,
        cluster_id: table.read("cluster-id", read_router_id).unwrap_or(router_id),
        port: read_port(table),
        distance: distance("distance", 20),
        internal_distance: distance("internal-distance", 200),
        advertises_best: table.read("advertise", |value| value.choice(&classes)).unwrap_or(false),
        multipath: table.read("multipath", |value| value.integer(1..=64)).unwrap_or(1),
        networks: table.items_of("networks").filter_map(net::read_prefix).collect(),
        redistribute: names.redistribute(table, &section.name, &capacity, |_, _| {}),
        emulate: table.read("emulate", |v| v.choice(&[("quagga-0.98", Emulation::Quagga098)])),
        neighbors,
        autonomous_system: autonomous_system?,
    };
    let exports = Exports {
        fib_aware: !bgp.advertises_best,
        networks: bgp.networks.clone(),
        unaltered: true,
        redistribute: bgp.redistribute.clone(),
        ..Exports::default()
    };
    Some(Instance { exports: Some(exports), protocol: ProtocolConfig::Bgp(bgp) })
}

pub(crate) fn read_as_number(value: Value<'_>) -> Option<u32> {
    match value.integer(1..=u32::MAX - 1)? {
        AS_TRANS => value.reject(format!("AS {AS_TRANS} is reserved, to stand for larger numbers")),
        number => Some(number),
    }
}

fn read_port(table: &Table<'_>) -> u16 {
    table.read("port", |value| value.integer(1..=u16::MAX)).unwrap_or(PORT)
}

fn neighbor_address(text: &str) -> Result<IpAddr, Complaint> {
    if text.parse::<u8>().is_ok() {
        let help = "an address needs quotes, as in neighbor.\"192.0.2.1\"";
        return Err(Complaint::new(format!("`{text}` is not an IP address"), help));
    }
    match net::address(text)? {
        IpAddr::V6(address) if address.is_unicast_link_local() => Err(Complaint::new(
            "link-local neighbours are not supported",
            "give the link a global or unique local subnet",
        )),
        address if address.is_unspecified() || address.is_multicast() => {
            Err(format!("`{text}` cannot be a neighbour's address").into())
        }
        address => Ok(address),
    }
}

fn read_neighbor(
    entry: Value<'_>,
    address: Option<IpAddr>,
    own_as: Option<u32>,
    timers: Timers,
    names: &Names<'_>,
) -> Option<Neighbor> {
    let table = entry.table(NEIGHBOR_KEYS)?;
    let autonomous_system = table.require("as").and_then(read_as_number);
    let is_external = autonomous_system != own_as;
    let is_client = table.flag("route-reflector-client");
    if let Some((own_as, autonomous_system)) =
        own_as.zip(autonomous_system).filter(|_| is_client && is_external)
    {
        table.get("route-reflector-client")?.reject_key::<()>(format!(
            "a client must be in AS {own_as}, and this neighbour is in {autonomous_system}"
        ));
    }
    let policy = |key| {
        names.policies.for_bgp(&table, key).or_else(|| (!is_external).then(Policy::permit_all))
    };
    let families = table
        .get("families")
        .map(|list| list.some_items().filter_map(|item| item.choice(Family::NAMES)).collect());
    let ttl = table.read("multihop", |value| match value.peek_integer() {
        Some(_) => value.integer(1..=u8::MAX),
        None => Some(if value.boolean()? { u8::MAX } else { 1 }),
    });
    let (key, timers) = (table.read("authentication", read_key), read_timers(&table, timers));
    let address = address?;
    let session = Session {
        autonomous_system: autonomous_system?,
        is_external,
        families: families.unwrap_or_else(|| [Family::of(address)].into()),
        ttl: ttl.unwrap_or(if is_external { 1 } else { u8::MAX }),
        update_source: table.read("update-source", |it| it.parse(|it| update_source(it, address))),
        port: read_port(&table),
        key,
    };
    Some(Neighbor {
        session,
        description: table.read("description", Value::string).map(str::to_owned),
        import: policy("import"),
        export: policy("export"),
        is_client,
        next_hop_self: table.flag("next-hop-self"),
        enforce_first_as: table.read("enforce-first-as", Value::boolean).unwrap_or(true),
        max_prefixes: (table.read("max-prefixes", |value| value.integer(1..=MAX_PREFIXES)))
            .unwrap_or(MAX_PREFIXES),
        passive: table.flag("passive"),
        shutdown: table.flag("shutdown"),
        timers,
    })
}

fn update_source(text: &str, neighbor: IpAddr) -> Result<UpdateSource, Complaint> {
    match text.parse::<IpAddr>() {
        Ok(own) if own.is_ipv4() == neighbor.is_ipv4() => Ok(UpdateSource::Address(own)),
        Ok(own) => {
            Err(format!("{own} cannot talk to an {} neighbour", Family::of(neighbor)).into())
        }
        Err(_) => net::interface_name(text).map(UpdateSource::Interface),
    }
}

fn read_key(value: Value<'_>) -> Option<Secret> {
    let table = value.table(&["algorithm", "key", "key-file"])?;
    table.require("algorithm")?.choice(&[("md5", ())])?;
    keys::read_secret(&table, MAX_KEY_LEN)
}

fn read_timers(parent: &Table<'_>, defaults: Timers) -> Timers {
    let keys = ["hold", "keepalive", "connect-retry", "limit-retry"];
    let Some(table) = parent.read("timers", |value| value.table(&keys)) else { return defaults };
    // RFC 4271 §4.2.
    let hold = table.read("hold", |value| match value.whole_seconds()? {
        hold if hold.as_secs() < 3 => value.reject("`hold` must be at least 3s".to_owned()),
        hold => Some(hold),
    });
    let duration = |key| table.read(key, Value::duration);
    Timers {
        hold: hold.unwrap_or(defaults.hold),
        keepalive: duration("keepalive").or(defaults.keepalive),
        connect_retry: duration("connect-retry").unwrap_or(defaults.connect_retry),
        limit_retry: duration("limit-retry").unwrap_or(defaults.limit_retry),
    }
}
