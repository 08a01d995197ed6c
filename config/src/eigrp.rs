//! `[eigrp.NAME]`: EIGRP for IPv4.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::instances::{Instance, Section};
use crate::problem::Complaint;
use crate::reader::{Table, Value};
use crate::redistribute::{Capacity, Names};
use crate::{
    Algorithm, Attributes, Exports, Family, Key, Policy, ProtocolConfig, Source, keys, net,
};

pub(crate) const KEYS: &[&str] = &[
    "as",
    "router-id",
    "family",
    "distance",
    "external-distance",
    "k-values",
    "max-hops",
    "active-time",
    "stub",
    "graceful-restart",
    "import",
    "export",
    "redistribute",
    "interface",
];
/// In kbit/s and tens of microseconds: Fast Ethernet's, which are also FRR's defaults.
pub const DEFAULT_BANDWIDTH: u32 = 100_000;
const DEFAULT_DELAY: u32 = 10;
const MAX_BANDWIDTH: u32 = 10_000_000;
/// One more means "unreachable".
const MAX_DELAY: u32 = 0xff_fffe;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Eigrp {
    pub autonomous_system: u16,
    /// Marks the externals that this router brought in. Unspecified if it brings in none.
    pub router_id: Ipv4Addr,
    pub distance: u8,
    pub external_distance: u8,
    /// K1 to K5.
    pub weights: [u8; 5],
    pub max_hops: u8,
    /// How long a neighbour may leave a query unanswered.
    pub active_time: Duration,
    /// A stub passes on no route that it learned, and is not queried.
    pub stub: bool,
    /// Whether it asks neighbours to keep its routes while it restarts, and keeps theirs.
    pub graceful_restart: bool,
    pub import: Policy,
    pub export: Policy,
    /// Of the sources whose routes enter with another than the default, in kbit/s.
    pub bandwidths: BTreeMap<Source, u32>,
    pub interfaces: BTreeMap<String, Interface>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Interface {
    /// In kbit/s.
    pub bandwidth: u32,
    /// In tens of microseconds.
    pub delay: u32,
    pub hello: Duration,
    pub hold: Duration,
    pub passive: bool,
    /// With poison reverse.
    pub split_horizon: bool,
    /// The first key signs; any is accepted.
    pub keys: Vec<Key>,
}

pub(crate) fn channel(section: &Section<'_>) -> (String, &'static str) {
    let number = section.table.get("as").and_then(Value::peek_integer).unwrap_or(0);
    (format!("EIGRP in AS {number}"), "give each instance its own `as`")
}

pub(crate) fn read(section: &Section<'_>, names: &Names<'_>) -> Option<Instance> {
    let table = &section.table;
    if section.family == Family::Ipv6 {
        return table.get("family")?.reject("EIGRP for IPv6 is not supported".to_owned());
    }
    let capacity = Capacity {
        family: Some(Family::Ipv4),
        metrics: 0..=MAX_DELAY,
        default_metric: DEFAULT_DELAY,
        max_tag: u32::MAX,
        own_keys: &["bandwidth"],
    };
    let mut bandwidths = BTreeMap::new();
    let redistribute = names.redistribute(table, &section.name, &capacity, |from, rule| {
        bandwidths.extend(
            read_bandwidth(rule)
                .filter(|&given| given != DEFAULT_BANDWIDTH)
                .map(|given| (from.clone(), given)),
        );
    });
    let distance = |key, default| {
        table.read(key, |value| value.integer(Attributes::DISTANCES)).unwrap_or(default)
    };
    let eigrp = Eigrp {
        router_id: section.router_id(names, !redistribute.is_empty()),
        distance: distance("distance", 90),
        external_distance: distance("external-distance", 170),
        weights: table.read("k-values", read_weights).unwrap_or([1, 0, 1, 0, 0]),
        max_hops: table.read("max-hops", |value| value.integer(1..=u8::MAX - 1)).unwrap_or(100),
        active_time: table.read("active-time", Value::duration).unwrap_or(Duration::from_secs(180)),
        stub: table.flag("stub"),
        graceful_restart: table.read("graceful-restart", Value::boolean).unwrap_or(true),
        import: names.policies.named_by(table, "import"),
        export: names.policies.named_by(table, "export"),
        bandwidths,
        interfaces: table.entries_of("interface").filter_map(read_interface).collect(),
        autonomous_system: table.require("as")?.integer(1..=u16::MAX)?,
    };
    let exports =
        Exports { family: Some(Family::Ipv4), fib_aware: true, redistribute, ..Exports::default() };
    Some(Instance { exports: Some(exports), protocol: ProtocolConfig::Eigrp(eigrp) })
}

fn read_bandwidth(table: &Table<'_>) -> Option<u32> {
    table.read("bandwidth", |value| value.integer(1..=MAX_BANDWIDTH))
}

fn read_weights(value: Value<'_>) -> Option<[u8; 5]> {
    // All at 255 would read as a goodbye.
    let weights: Vec<u8> =
        value.items().map(|item| item.integer(0..=u8::MAX - 1)).collect::<Option<_>>()?;
    match <[u8; 5]>::try_from(weights) {
        Ok([_, _, 0, _, _]) => value.reject(Complaint::new(
            "K3 must not be 0",
            "delay is what makes a metric grow at every hop, and freedom from loops rests on that",
        )),
        Ok(weights) => Some(weights),
        Err(_) => value
            .reject(Complaint::new("`k-values` needs K1 to K5", "the default is [1, 0, 1, 0, 0]")),
    }
}

fn read_interface(entry: Value<'_>) -> Option<(String, Interface)> {
    let name = entry.parse_key(net::interface_name)?;
    let table = entry.table(&[
        "bandwidth",
        "delay",
        "hello",
        "hold",
        "passive",
        "split-horizon",
        "authentication",
    ])?;
    let hello = table.read("hello", Value::duration).unwrap_or(Duration::from_secs(5));
    let usual_hold = Duration::from_secs((3 * hello).as_secs().clamp(1, u16::MAX.into()));
    let hold = table.read("hold", Value::whole_seconds).unwrap_or(usual_hold);
    if let Some(culprit) = table.get("hold").or(table.get("hello")).filter(|_| hold <= hello) {
        culprit.reject::<()>(Complaint::new(
            "`hold` must be longer than `hello`",
            format!(
                "neighbours would time out between hellos; the usual is hold = \"{}s\"",
                usual_hold.as_secs()
            ),
        ));
    }
    let keys = table.read("authentication", |value| {
        let keys = keys::read(value, usize::MAX);
        let is_known = |key: &Key| matches!(key.algorithm, Algorithm::Md5 | Algorithm::HmacSha256);
        if keys.iter().all(is_known) {
            Some(keys)
        } else {
            value.reject_key("EIGRP has only `md5` and `hmac-sha256`".to_owned())
        }
    });
    let interface = Interface {
        bandwidth: read_bandwidth(&table).unwrap_or(DEFAULT_BANDWIDTH),
        delay: table.read("delay", |value| value.integer(1..=MAX_DELAY)).unwrap_or(DEFAULT_DELAY),
        hello,
        hold,
        passive: table.flag("passive"),
        split_horizon: table.read("split-horizon", Value::boolean).unwrap_or(true),
        keys: keys.unwrap_or_default(),
    };
    Some((name, interface))
}
