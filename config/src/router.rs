//! A router's whole configuration.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::problem::Complaint;
use crate::reader::{Document, Table, Value};
use crate::{
    Exports, Log, Problems, Source, Statics, bgp, eigrp, instances, net, openflow, ospf, rip, sfp,
};

const SECTIONS: &[&str] = &[
    "router-id",
    "control",
    "log",
    "metrics",
    "rib",
    "dataplane",
    "interface",
    "static",
    "policy",
];
const RIB_KEYS: &[&str] =
    &["kernel-distance", "resolve-via-default", "next-hop-objects", "hold-time", "keep-routes"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    pub router_id: Option<Ipv4Addr>,
    /// The group that may use the control socket beside root.
    pub control_group: Option<String>,
    pub log: Log,
    /// Where Prometheus may fetch metrics.
    pub metrics_address: Option<SocketAddr>,
    /// Whether SIGTERM leaves the routes in the kernel, for the next run to take over.
    pub keep_routes: bool,
    pub rib: RibConfig,
    pub dataplane: Dataplane,
    /// `static` is always among them.
    pub instances: BTreeMap<Source, ProtocolConfig>,
}

/// What the RIB manager needs to know.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RibConfig {
    /// Every instance, and what it advertises if it has neighbours.
    pub instances: BTreeMap<Source, Option<Exports>>,
    /// The addresses that routerd gives to interfaces.
    pub addresses: BTreeMap<String, BTreeSet<IpNet>>,
    /// The distance of other programs' routes.
    pub kernel_distance: u8,
    pub resolve_via_default: bool,
    /// Whether routes share the kernel's next-hop objects, where it has them.
    pub next_hop_objects: bool,
    /// How long the routes of a dead process are kept.
    pub hold_time: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ProtocolConfig {
    Static(Statics),
    Rip(rip::Rip),
    Ospf(ospf::Ospf),
    Eigrp(eigrp::Eigrp),
    Bgp(bgp::Bgp),
    Openflow(openflow::Openflow),
    Sfp(sfp::Sfp),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dataplane {
    pub mode: Mode,
    /// The fast path's ports, sorted; with none, every Ethernet interface.
    pub interfaces: Vec<String>,
    /// The interfaces that are ports of OpenFlow agents.
    pub flow_ports: BTreeSet<String>,
}

impl Dataplane {
    /// Whether there is more to do than to give the kernel routes.
    pub fn needs_process(&self) -> bool {
        self.mode != Mode::Kernel || !self.flow_ports.is_empty()
    }
}

/// Who forwards transit packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    #[default]
    Kernel,
    Xdp,
    AfXdp,
}

impl Config {
    /// Reads a config file, and the files that it names relative to its folder.
    pub fn load(path: &Path) -> Result<Self, Problems> {
        Self::load_with_text(path).map(|(config, _)| config)
    }

    pub fn load_with_text(path: &Path) -> Result<(Self, String), Problems> {
        let text = Document::text_of(path)?;
        Ok((Self::parse(path, &text)?, text))
    }

    /// Reads `text` as though it were the content of `path`.
    pub fn parse(path: &Path, text: &str) -> Result<Self, Problems> {
        let folder = path.parent().unwrap_or(path);
        Self::parse_elsewhere(path, text, &|named| folder.join(named))
    }

    /// For a config of another host: `locate` gives our copy of each file that it names.
    pub fn parse_elsewhere(
        path: &Path,
        text: &str,
        locate: &dyn Fn(&Path) -> PathBuf,
    ) -> Result<Self, Problems> {
        Document::read(path, text, locate, Self::read)
    }

    fn read(root: Value<'_>) -> Option<Self> {
        let protocols: Vec<&str> = instances::protocols().collect();
        let root = root.table(&[SECTIONS, &protocols].concat())?;
        let router_id = root.read("router-id", read_router_id);
        let mut dataplane = root.read("dataplane", read_dataplane).unwrap_or_default();
        let (exports, instances): (_, BTreeMap<_, _>) =
            instances::read(&root, router_id, &dataplane)?
                .into_iter()
                .map(|(name, instance)| {
                    ((name.clone(), instance.exports), (name, instance.protocol))
                })
                .unzip();
        for instance in instances.values() {
            if let ProtocolConfig::Openflow(agent) = instance {
                dataplane.flow_ports.extend(agent.ports.values().cloned());
            }
        }
        let control = root.read("control", |value| value.table(&["group"]));
        let metrics = root.read("metrics", |value| value.table(&["listen"]));
        let rib = root.read("rib", |value| value.table(RIB_KEYS));
        Some(Self {
            router_id,
            control_group: control.and_then(|t| t.read("group", Value::string)).map(str::to_owned),
            log: root.read("log", Log::read).unwrap_or_default(),
            metrics_address: metrics.and_then(|table| table.require("listen")?.parse(read_listen)),
            keep_routes: rib.as_ref().is_some_and(|table| table.flag("keep-routes")),
            rib: read_rib(&root, rib, exports),
            dataplane,
            instances,
        })
    }
}

pub(crate) fn read_router_id(value: Value<'_>) -> Option<Ipv4Addr> {
    // A wrong id is reported once, not again as a missing one.
    value.parse(router_id).or(Some(Ipv4Addr::UNSPECIFIED))
}

fn router_id(text: &str) -> Result<Ipv4Addr, Complaint> {
    match net::address(text) {
        Ok(IpAddr::V4(id)) if !id.is_unspecified() => Ok(id),
        _ => Err(Complaint::new(
            format!("`{text}` is not a router id"),
            "write it like an IPv4 address other than 0.0.0.0",
        )),
    }
}

fn read_listen(text: &str) -> Result<SocketAddr, Complaint> {
    text.parse().map_err(|_| {
        Complaint::new(
            format!("`{text}` is not an address and a port"),
            "write it like \"127.0.0.1:9343\" or \"[::1]:9343\"",
        )
    })
}

fn read_rib(
    root: &Table<'_>,
    table: Option<Table<'_>>,
    instances: BTreeMap<Source, Option<Exports>>,
) -> RibConfig {
    let given = |key| table.as_ref().and_then(|table| table.get(key));
    RibConfig {
        instances,
        addresses: root.entries_of("interface").filter_map(read_addresses).collect(),
        kernel_distance: given("kernel-distance").and_then(|v| v.integer(0..=u8::MAX)).unwrap_or(0),
        resolve_via_default: given("resolve-via-default").and_then(Value::boolean).unwrap_or(false),
        next_hop_objects: given("next-hop-objects").and_then(Value::boolean).unwrap_or(true),
        hold_time: given("hold-time").and_then(Value::duration).unwrap_or(Duration::from_secs(90)),
    }
}

fn read_addresses(entry: Value<'_>) -> Option<(String, BTreeSet<IpNet>)> {
    let name = entry.parse_key(net::interface_name)?;
    let unicast = |text| match net::address_and_length(text)? {
        address if address.addr().is_unspecified() || address.addr().is_multicast() => {
            Err(format!("`{text}` cannot be an interface's address").into())
        }
        address => Ok(address),
    };
    let table = entry.table(&["addresses"])?;
    Some((name, table.items_of("addresses").filter_map(|item| item.parse(unicast)).collect()))
}

fn read_dataplane(value: Value<'_>) -> Option<Dataplane> {
    let table = value.table(&["mode", "interfaces"])?;
    let modes = [("kernel", Mode::Kernel), ("xdp", Mode::Xdp), ("af-xdp", Mode::AfXdp)];
    let interfaces: BTreeSet<String> =
        table.items_of("interfaces").filter_map(|item| item.parse(net::interface_name)).collect();
    Some(Dataplane {
        mode: table.read("mode", |value| value.choice(&modes)).unwrap_or_default(),
        interfaces: interfaces.into_iter().collect(),
        flow_ports: BTreeSet::new(),
    })
}
