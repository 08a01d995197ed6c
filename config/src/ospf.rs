//! `[ospf.NAME]`: OSPFv2.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::{IpNet, Ipv4Net};
use serde::{Deserialize, Serialize};

use crate::instances::{Instance, Section};
use crate::problem::Complaint;
use crate::reader::{Table, Value};
use crate::redistribute::{Capacity, Names};
use crate::{Attributes, Exports, Family, Key, Policy, ProtocolConfig, Source, keys, net};

pub(crate) const KEYS: &[&str] = &[
    "router-id",
    "family",
    "instance-id",
    "distance",
    "import",
    "redistribute",
    "default-originate",
    "stub-router",
    "graceful-restart",
    "timers",
    "area",
    "interface",
];
const INTERFACE_KEYS: &[&str] = &[
    "area",
    "network",
    "cost",
    "priority",
    "hello",
    "dead",
    "retransmit",
    "passive",
    "mtu-ignore",
    "authentication",
];
/// One less than "unreachable".
const MAX_METRIC: u32 = 0xff_fffe;
const MAX_PASSWORD_LEN: usize = 8;

pub type AreaId = Ipv4Addr;
pub const BACKBONE: AreaId = Ipv4Addr::UNSPECIFIED;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ospf {
    pub router_id: Ipv4Addr,
    /// Tells the instances on one link apart (RFC 6549).
    pub instance_id: u8,
    pub distance: u8,
    /// Applied to computed routes on their way to selection; flooding is never filtered.
    pub import: Policy,
    /// Whether it redistributes or originates anything.
    pub is_boundary: bool,
    /// The sources whose routes enter as type 1 externals; the others are type 2.
    pub type1_sources: BTreeSet<Source>,
    pub default_originate: Option<DefaultRoute>,
    pub stub_router: StubRouter,
    /// Whether it asks for, and gives, the help of RFC 3623.
    pub graceful_restart: bool,
    pub timers: Timers,
    /// Every area that an interface is in.
    pub areas: BTreeMap<AreaId, Area>,
    pub interfaces: BTreeMap<String, Interface>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DefaultRoute {
    pub metric: u32,
    pub is_type1: bool,
    /// Otherwise, only while another source's default route is active.
    pub always: bool,
}

/// When the router asks the others not to send transit traffic through it (RFC 6987).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum StubRouter {
    Never,
    OnStartup(Duration),
    Always,
}

/// The `spf_` ones are those of RFC 8405.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timers {
    pub spf_initial: Duration,
    pub spf_short: Duration,
    pub spf_long: Duration,
    pub spf_learn: Duration,
    pub spf_holddown: Duration,
    /// MinLSInterval.
    pub lsa_interval: Duration,
    /// MinLSArrival.
    pub lsa_arrival: Duration,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Area {
    pub stub: Option<Stub>,
    pub ranges: BTreeMap<Ipv4Net, Range>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stub {
    pub default_cost: u32,
    /// Whether other areas' networks are announced beside the default route.
    pub summaries: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Range {
    pub advertise: bool,
    /// Absent, the highest cost among its networks.
    pub cost: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Interface {
    pub area: AreaId,
    /// Absent, broadcast if the interface has a subnet with room for neighbours.
    pub network: Option<Network>,
    pub cost: u16,
    pub priority: u8,
    pub hello: Duration,
    pub dead: Duration,
    pub retransmit: Duration,
    pub passive: bool,
    pub mtu_ignore: bool,
    /// The first key signs; any is accepted.
    pub keys: Vec<Key>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Network {
    Broadcast,
    PointToPoint,
}

pub(crate) fn channel(section: &Section<'_>) -> (String, &'static str) {
    let id = section.table.get("instance-id").and_then(Value::peek_integer).unwrap_or(0);
    (
        format!("OSPF with instance-id {id}"),
        "give each its own `instance-id`, the same on all its routers",
    )
}

pub(crate) fn read(section: &Section<'_>, names: &Names<'_>) -> Option<Instance> {
    let table = &section.table;
    if section.family == Family::Ipv6 {
        return table
            .get("family")?
            .reject("OSPFv3 is not supported; use RIPng or static routes for IPv6".to_owned());
    }
    let capacity = Capacity {
        family: Some(Family::Ipv4),
        metrics: 0..=MAX_METRIC,
        default_metric: 20,
        max_tag: u32::MAX,
        own_keys: &["metric-type"],
    };
    let mut type1_sources = BTreeSet::new();
    let redistribute = names.redistribute(table, &section.name, &capacity, |from, rule| {
        type1_sources.extend(is_type1(rule).then(|| from.clone()));
    });
    let default_originate = table.read("default-originate", read_default_route);
    let interfaces: BTreeMap<_, _> =
        table.entries_of("interface").filter_map(read_interface).collect();
    let ospf = Ospf {
        router_id: section.router_id(names, true),
        instance_id: table.read("instance-id", |value| value.integer(0..=u8::MAX)).unwrap_or(0),
        distance: table
            .read("distance", |value| value.integer(Attributes::DISTANCES))
            .unwrap_or(110),
        import: names.policies.named_by(table, "import"),
        is_boundary: !redistribute.is_empty() || default_originate.is_some(),
        type1_sources,
        default_originate,
        stub_router: table.read("stub-router", read_stub_router).unwrap_or(StubRouter::Never),
        graceful_restart: table.read("graceful-restart", Value::boolean).unwrap_or(true),
        timers: read_timers(table),
        areas: read_areas(table, &interfaces),
        interfaces,
    };
    let exports = Exports {
        family: Some(Family::Ipv4),
        fib_aware: false,
        gateways: true,
        default_route: default_originate.is_some_and(|default| !default.always),
        redistribute,
        ..Exports::default()
    };
    Some(Instance { exports: Some(exports), protocol: ProtocolConfig::Ospf(ospf) })
}

fn is_type1(table: &Table<'_>) -> bool {
    table.read("metric-type", |value| value.integer(1..=2)) == Some(1)
}

fn read_default_route(value: Value<'_>) -> Option<DefaultRoute> {
    let usual = DefaultRoute { metric: 1, is_type1: false, always: true };
    if !value.is_table() {
        return value.boolean()?.then_some(usual);
    }
    let table = value.table(&["metric", "metric-type", "always"])?;
    Some(DefaultRoute {
        metric: table
            .read("metric", |metric| metric.integer(0..=MAX_METRIC))
            .unwrap_or(usual.metric),
        is_type1: is_type1(&table),
        always: table.read("always", Value::boolean).unwrap_or(usual.always),
    })
}

fn read_stub_router(value: Value<'_>) -> Option<StubRouter> {
    if !value.is_table() {
        return value.boolean()?.then_some(StubRouter::Always);
    }
    value.table(&["on-startup"])?.require("on-startup")?.duration().map(StubRouter::OnStartup)
}

fn read_timers(section: &Table<'_>) -> Timers {
    // RFC 8405 §6, but for its long delay of 5 s; and RFC 2328 appendix B.
    let defaults = [
        ("spf-initial", 50),
        ("spf-short", 200),
        ("spf-long", 1000),
        ("spf-learn", 500),
        ("spf-holddown", 10_000),
        ("lsa-interval", 5000),
        ("lsa-arrival", 1000),
    ];
    let table = section.read("timers", |value| value.table(&defaults.map(|(key, _)| key)));
    let [spf_initial, spf_short, spf_long, spf_learn, spf_holddown, lsa_interval, lsa_arrival] =
        defaults.map(|(key, millis)| {
            let given = table.as_ref().and_then(|table| table.read(key, Value::duration));
            given.unwrap_or(Duration::from_millis(millis))
        });
    let rules = [
        (
            spf_holddown > spf_learn,
            "`spf-holddown` must be longer than `spf-learn`",
            "the defaults are 10s and 500ms",
        ),
        (
            lsa_arrival <= lsa_interval,
            "`lsa-arrival` must not be longer than `lsa-interval`",
            "neighbours with these timers would discard each other's changes; the defaults are 1s and 5s",
        ),
    ];
    for (table, (_, message, help)) in
        table.iter().cycle().zip(rules.into_iter().filter(|rule| !rule.0))
    {
        table.whole.reject::<()>(Complaint::new(message, help));
    }
    Timers { spf_initial, spf_short, spf_long, spf_learn, spf_holddown, lsa_interval, lsa_arrival }
}

fn area_id(text: &str) -> Result<AreaId, Complaint> {
    let id = text.parse().map(AreaId::from_bits).ok().or(text.parse().ok());
    id.ok_or_else(|| {
        Complaint::new(format!("`{text}` is not an area"), "write it like 1 or \"0.0.0.1\"")
    })
}

fn read_areas(
    section: &Table<'_>,
    interfaces: &BTreeMap<String, Interface>,
) -> BTreeMap<AreaId, Area> {
    let mut areas: BTreeMap<AreaId, Area> =
        interfaces.values().map(|i| (i.area, Area::default())).collect();
    let mut described = BTreeSet::new();
    for entry in section.entries_of("area") {
        let Some(id) = entry.parse_key(area_id) else { continue };
        let Some(area) = read_area(id, entry) else { continue };
        if !described.insert(id) {
            entry.reject_key::<()>(format!("area {id} is described twice"));
        } else if areas.insert(id, area).is_none() {
            let help =
                format!("set `area = {}` on an interface, or remove this section", id.to_bits());
            entry.reject_key::<()>(Complaint::new(format!("no interface is in area {id}"), help));
        }
    }
    areas
}

fn read_area(id: AreaId, entry: Value<'_>) -> Option<Area> {
    let table = entry.table(&[
        "type",
        "default-cost",
        "summaries",
        "ranges",
        "virtual-links",
        "virtual-link",
    ])?;
    if let Some(link) = table.get("virtual-links").or(table.get("virtual-link")) {
        return link.reject_key(Complaint::new(
            "virtual links are not supported",
            "join the backbone by a link or a tunnel",
        ));
    }
    let kind = table.read("type", |value| {
        value
            .refuse(&["nssa"], "NSSA areas are not supported")?
            .choice(&[("normal", false), ("stub", true)])
    });
    let stub = kind.unwrap_or(false).then(|| Stub {
        default_cost: table
            .read("default-cost", |value| value.integer(0..=MAX_METRIC))
            .unwrap_or(1),
        summaries: table.read("summaries", Value::boolean).unwrap_or(true),
    });
    match (stub, table.get("default-cost").or(table.get("summaries"))) {
        (Some(_), _) if id == BACKBONE => {
            table.get("type")?.reject("the backbone cannot be a stub area".to_owned())
        }
        (None, Some(stray)) if kind.is_some() || table.get("type").is_none() => {
            stray.reject_key(Complaint::new(
                format!("only a stub area has `{}`", stray.key),
                "add `type = \"stub\"`",
            ))
        }
        _ => Some(Area { stub, ranges: table.items_of("ranges").filter_map(read_range).collect() }),
    }
}

fn read_range(item: Value<'_>) -> Option<(Ipv4Net, Range)> {
    let prefix = |value: Value<'_>| {
        value.parse(|text| match net::prefix(text)? {
            IpNet::V4(prefix) => Ok(prefix),
            IpNet::V6(_) => Err(format!("`{text}` is not IPv4").into()),
        })
    };
    if !item.is_table() {
        return Some((prefix(item)?, Range { advertise: true, cost: None }));
    }
    let table = item.table(&["prefix", "advertise", "cost"])?;
    let range = Range {
        advertise: table.read("advertise", Value::boolean).unwrap_or(true),
        cost: table.read("cost", |value| value.integer(0..=MAX_METRIC)),
    };
    Some((prefix(table.require("prefix")?)?, range))
}

fn read_interface(entry: Value<'_>) -> Option<(String, Interface)> {
    let name = entry.parse_key(net::interface_name)?;
    let table = entry.table(INTERFACE_KEYS)?;
    let area = table.read("area", |value| match value.peek_integer() {
        Some(_) => value.integer(0..=u32::MAX).map(AreaId::from_bits),
        None => value.parse(area_id),
    });
    let network = table.read("network", |value| {
        let others = ["nbma", "non-broadcast", "point-to-multipoint"];
        let value =
            value.refuse(&others, "only broadcast and point-to-point networks are supported")?;
        value
            .choice(&[("broadcast", Network::Broadcast), ("point-to-point", Network::PointToPoint)])
    });
    let hello = table.read("hello", Value::whole_seconds).unwrap_or(Duration::from_secs(10));
    let dead = table.read("dead", |value| match value.whole_seconds()? {
        dead if dead > hello => Some(dead),
        _ => value.reject(Complaint::new(
            format!("`dead` must be longer than `hello` ({}s)", hello.as_secs()),
            format!(
                "neighbours would time out between hellos; the usual is dead = \"{}s\"",
                4 * hello.as_secs()
            ),
        )),
    });
    let interface = Interface {
        area: area.unwrap_or(BACKBONE),
        network,
        cost: table.read("cost", |value| value.integer(1..=u16::MAX)).unwrap_or(10),
        priority: table.read("priority", |value| value.integer(0..=u8::MAX)).unwrap_or(1),
        hello,
        dead: dead.unwrap_or(4 * hello),
        retransmit: table.read("retransmit", Value::duration).unwrap_or(Duration::from_secs(5)),
        passive: table.flag("passive"),
        mtu_ignore: table.flag("mtu-ignore"),
        keys: table
            .get("authentication")
            .map(|value| keys::read(value, MAX_PASSWORD_LEN))
            .unwrap_or_default(),
    };
    Some((name, interface))
}
