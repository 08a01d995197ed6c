//! `[rip.NAME]`: RIPv2 and RIPng.

use std::collections::BTreeMap;
use std::time::Duration;

use humantime::format_duration;
use serde::{Deserialize, Serialize};

use crate::instances::{Instance, Section};
use crate::problem::Complaint;
use crate::reader::{Table, Value};
use crate::redistribute::{Capacity, Names};
use crate::{Attributes, Exports, Family, Key, Policy, ProtocolConfig, keys, net};

pub(crate) const KEYS: &[&str] = &[
    "family",
    "distance",
    "advertise",
    "redistribute",
    "default-originate",
    "import",
    "export",
    "timers",
    "emulate",
    "interface",
];
const MAX_METRIC: u8 = 15;
const MAX_PASSWORD_LEN: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rip {
    /// IPv4 is RIPv2, and IPv6 is RIPng.
    pub family: Family,
    pub distance: u8,
    pub advertise: Advertise,
    /// The metric with which a default route is always advertised.
    pub default_originate: Option<u8>,
    /// Applied to each route heard from a neighbour.
    pub import: Policy,
    /// Applied to each route told to a neighbour.
    pub export: Policy,
    pub timers: Timers,
    pub emulate: Option<Emulation>,
    pub interfaces: BTreeMap<String, Interface>,
}

/// Which of the routes that it learned an instance passes on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Advertise {
    /// Those that won selection: the instance is FIB-aware.
    Active,
    /// Its best ones, whether or not the router uses them.
    Best,
}

/// Another implementation's bug, reproduced for labs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Emulation {
    Quagga098,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timers {
    pub update: Duration,
    pub timeout: Duration,
    pub garbage: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Interface {
    /// Its subnets are advertised, but nothing is sent or accepted on it.
    pub passive: bool,
    /// Added to the metric of the routes heard on it, and the metric of its own subnets.
    pub cost: u8,
    pub split_horizon: SplitHorizon,
    /// The first key signs; any is accepted.
    pub keys: Vec<Key>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SplitHorizon {
    PoisonedReverse,
    Simple,
    Off,
}

pub(crate) fn channel(section: &Section<'_>) -> (String, &'static str) {
    let name = if section.family == Family::Ipv4 { "RIP" } else { "RIPng" };
    (name.into(), "RIP cannot tell two instances on one link apart; make one passive there")
}

pub(crate) fn read(section: &Section<'_>, names: &Names<'_>) -> Option<Instance> {
    let (table, family) = (&section.table, section.family);
    let classes = [("active", Advertise::Active), ("best", Advertise::Best)];
    let rip = Rip {
        family,
        distance: table.read("distance", |v| v.integer(Attributes::DISTANCES)).unwrap_or(120),
        advertise: table.read("advertise", |v| v.choice(&classes)).unwrap_or(Advertise::Active),
        default_originate: table.read("default-originate", read_default_originate),
        import: names.policies.named_by(table, "import"),
        export: names.policies.named_by(table, "export"),
        timers: read_timers(table),
        emulate: table.read("emulate", |v| v.choice(&[("quagga-0.98", Emulation::Quagga098)])),
        interfaces: table
            .entries_of("interface")
            .filter_map(|entry| read_interface(entry, family))
            .collect(),
    };
    let capacity = Capacity {
        family: Some(family),
        metrics: 1..=MAX_METRIC.into(),
        default_metric: 1,
        max_tag: u16::MAX.into(),
        own_keys: &[],
    };
    let exports = Exports {
        family: Some(family),
        fib_aware: rip.advertise == Advertise::Active,
        redistribute: names.redistribute(table, &section.name, &capacity, |_, _| {}),
        ..Exports::default()
    };
    Some(Instance { exports: Some(exports), protocol: ProtocolConfig::Rip(rip) })
}

fn read_default_originate(value: Value<'_>) -> Option<u8> {
    if !value.is_table() {
        return value.boolean()?.then_some(1);
    }
    let table = value.table(&["metric"])?;
    Some(table.read("metric", |metric| metric.integer(1..=MAX_METRIC)).unwrap_or(1))
}

fn read_timers(section: &Table<'_>) -> Timers {
    let table = section.read("timers", |value| value.table(&["update", "timeout", "garbage"]));
    let given = |key| table.as_ref().and_then(|table| table.get(key));
    let timer =
        |key, default| given(key).map_or(Some(Duration::from_secs(default)), Value::duration);
    // RFC 2453 §3.8
    let (update, timeout, garbage) =
        (timer("update", 30), timer("timeout", 180), timer("garbage", 120));
    if let Some((update, timeout)) = update.zip(timeout)
        && timeout <= update
        && let Some(culprit) = given("timeout").or(given("update"))
    {
        let (usual, update) = (format_duration(update * 6), format_duration(update));
        culprit.reject::<()>(Complaint::new(
            format!(
                "the timeout ({}) must be longer than the update interval ({update})",
                format_duration(timeout)
            ),
            format!("routes would expire between updates; the usual is timeout = \"{usual}\""),
        ));
    }
    let [update, timeout, garbage] = [update, timeout, garbage].map(Option::unwrap_or_default);
    Timers { update, timeout, garbage }
}

fn read_interface(entry: Value<'_>, family: Family) -> Option<(String, Interface)> {
    let name = entry.parse_key(net::interface_name)?;
    let table = entry.table(&["passive", "cost", "split-horizon", "authentication"])?;
    let horizons = [
        ("poisoned-reverse", SplitHorizon::PoisonedReverse),
        ("simple", SplitHorizon::Simple),
        ("off", SplitHorizon::Off),
    ];
    let keys = table.read("authentication", |value| match family {
        Family::Ipv4 => Some(keys::read(value, MAX_PASSWORD_LEN)),
        Family::Ipv6 => value.reject_key(Complaint::new(
            "RIPng has no authentication of its own",
            "RFC 2080 leaves it to IPsec; remove this key",
        )),
    });
    let interface = Interface {
        passive: table.flag("passive"),
        cost: table.read("cost", |value| value.integer(1..=MAX_METRIC)).unwrap_or(1),
        split_horizon: table
            .read("split-horizon", |value| value.choice(&horizons))
            .unwrap_or(SplitHorizon::PoisonedReverse),
        keys: keys.unwrap_or_default(),
    };
    Some((name, interface))
}
