//! The sections `[PROTOCOL.NAME]`, and the checks that concern several of them.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use crate::policy::Policies;
use crate::problem::Complaint;
use crate::reader::{Table, Value};
use crate::redistribute::{Names, Sources};
use crate::router::read_router_id;
use crate::{
    Dataplane, Exports, Family, ProtocolConfig, Source, Statics, bgp, eigrp, openflow, ospf, rip,
    sfp,
};

/// Each instance is a process.
const MAX_INSTANCES: usize = 256;

/// What two instances must differ in to share a link, and the way out if they do not.
type Channel = fn(&Section<'_>) -> (String, &'static str);

/// How one protocol's sections are read.
struct Format {
    protocol: &'static str,
    keys: &'static [&'static str],
    /// Absent, it does not speak on links, and carries both families.
    channel: Option<Channel>,
    read: fn(&Section<'_>, &Names<'_>) -> Option<Instance>,
}

const FORMATS: &[Format] = &[
    Format { protocol: "rip", keys: rip::KEYS, channel: Some(rip::channel), read: rip::read },
    Format { protocol: "ospf", keys: ospf::KEYS, channel: Some(ospf::channel), read: ospf::read },
    Format {
        protocol: "eigrp",
        keys: eigrp::KEYS,
        channel: Some(eigrp::channel),
        read: eigrp::read,
    },
    Format { protocol: "bgp", keys: bgp::KEYS, channel: None, read: bgp::read },
    Format { protocol: "openflow", keys: openflow::KEYS, channel: None, read: openflow::read },
    Format { protocol: "sfp", keys: sfp::KEYS, channel: None, read: sfp::read },
];

pub(crate) fn protocols() -> impl Iterator<Item = &'static str> {
    FORMATS.iter().map(|format| format.protocol)
}

/// A section whose name and family are known, which the sections of other instances need.
pub(crate) struct Section<'a> {
    pub name: Source,
    pub family: Family,
    pub table: Table<'a>,
    format: &'static Format,
}

impl Section<'_> {
    /// Its own, or else the router's; unspecified if there is none.
    pub fn router_id(&self, names: &Names<'_>, is_needed: bool) -> Ipv4Addr {
        let id = self.table.get("router-id").map_or(names.router_id, read_router_id);
        if id.is_none() && is_needed {
            let help =
                "add `router-id = \"192.0.2.1\"` at the top of the file, unique in the network";
            self.table.whole.reject_key::<()>(Complaint::new(
                format!("`{}` needs a router id", self.name),
                help,
            ));
        }
        id.unwrap_or(Ipv4Addr::UNSPECIFIED)
    }
}

/// An instance's section, parted between the RIB manager and the instance itself.
pub(crate) struct Instance {
    pub exports: Option<Exports>,
    pub protocol: ProtocolConfig,
}

pub(crate) fn read(
    root: &Table<'_>,
    router_id: Option<Ipv4Addr>,
    dataplane: &Dataplane,
) -> Option<BTreeMap<Source, Instance>> {
    let sections: Vec<Section<'_>> = FORMATS
        .iter()
        .flat_map(|format| {
            root.entries_of(format.protocol).filter_map(move |entry| section(format, entry))
        })
        .collect();
    if let Some(excess) = sections.get(MAX_INSTANCES) {
        return excess
            .table
            .whole
            .reject_key(format!("a router has at most {MAX_INSTANCES} instances"));
    }
    check_shared_links(&sections);
    let of = |protocol| sections.iter().filter(move |section| section.format.protocol == protocol);
    openflow::check_shared_ports(of("openflow"), dataplane.mode);
    check_shared_tcp_ports(
        of("bgp").map(|it| (it, bgp::PORT)).chain(of("sfp").map(|it| (it, sfp::PORT))),
    );
    let sources = Sources::new(
        sections
            .iter()
            .map(|section| (section.name.clone(), section.format.channel.map(|_| section.family))),
    );
    let names = Names { policies: Policies::read(root, &sources), sources, router_id, dataplane };
    let statics = Instance { exports: None, protocol: ProtocolConfig::Static(Statics::read(root)) };
    let instances =
        sections.iter().filter_map(|s| Some((s.name.clone(), (s.format.read)(s, &names)?)));
    Some(instances.chain([(Source::statics(), statics)]).collect())
}

fn section<'a>(format: &'static Format, entry: Value<'a>) -> Option<Section<'a>> {
    if !entry.is_table() || matches!(entry.key, "interface" | "neighbor" | "peer") {
        return entry.reject_key(Complaint::new(
            format!("`{}` stands outside any instance", entry.key),
            format!("an instance needs a name, as in [{}.main]", format.protocol),
        ));
    }
    let name = format!("{}.{}", format.protocol, entry.name()?).as_str().into();
    let table = entry.table(format.keys)?;
    let family = table.read("family", |value| value.choice(Family::NAMES)).unwrap_or(Family::Ipv4);
    Some(Section { name, family, table, format })
}

/// Two instances whose packets cannot be told apart would hear each other's neighbours.
fn check_shared_links(sections: &[Section<'_>]) {
    let mut speakers = BTreeMap::new();
    for section in sections {
        let Some((channel, help)) = section.format.channel.map(|of| of(section)) else { continue };
        let entries = section.table.get("interface").filter(|value| value.is_table());
        for entry in entries.into_iter().flat_map(Value::entries) {
            if entry.is_table()
                && !entry.has_flag("passive")
                && entry.key != "lo"
                && let Some(other) = speakers.insert((channel.clone(), entry.key), &section.name)
            {
                let message = format!("`{other}` already speaks {channel} on {}", entry.key);
                entry.reject_key::<()>(Complaint::new(message, help));
            }
        }
    }
}

/// Only one instance can listen on a port. Each comes with its protocol's usual one.
fn check_shared_tcp_ports<'a>(sections: impl Iterator<Item = (&'a Section<'a>, u16)>) {
    let mut owners = BTreeMap::new();
    for (Section { name, table, .. }, usual) in sections {
        let port = table.get("port").and_then(Value::peek_integer).unwrap_or(usual.into());
        if let Some(other) = owners.insert(port, name) {
            table.get("port").unwrap_or(table.whole).reject_key::<()>(Complaint::new(
                format!("`{other}` already listens on port {port}"),
                "give this instance another `port`; it still calls its neighbours on theirs",
            ));
        }
    }
}
