//! The file of switches, hosts, links, properties and demands.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use ipnet::IpNet;
use routerd_config::openflow::{read_channel, read_tls};
use routerd_config::reader::{Complaint, Document, Table, Value};
use routerd_config::{Problems, read_prefix};
use routerd_flows::{Field, Match, port};

use super::{MAX_WEIGHT, find, read_match, read_matches};
use crate::topology::{Claim, Demand, Host, Peer, Property, Switch, Topology};

const KEYS: &[&str] = &[
    "switch",
    "host",
    "link",
    "property",
    "demand",
    "drain",
    "settle",
    "max-rules",
    "decrement-ttl",
    "tls",
];
const MAX_SWITCHES: usize = 4096;
const MAX_DEMANDS: usize = 1000;

impl Topology {
    pub fn read(path: &Path) -> Result<Self, Problems> {
        Self::parse(path, &Document::text_of(path)?)
    }

    pub fn parse(path: &Path, text: &str) -> Result<Self, Problems> {
        let locate = |name: &Path| path.parent().unwrap_or(path).join(name);
        Document::read(path, text, &locate, |root| read(&root.table(KEYS)?))
    }

    pub fn switch_named(&self, name: &str) -> Result<usize, Complaint> {
        find(&self.switches, |switch| &switch.name, "switch", name)
    }

    fn host_named(&self, name: &str) -> Result<usize, Complaint> {
        find(&self.hosts, |host| &host.name, "host", name)
    }
}

fn read(root: &Table<'_>) -> Option<Topology> {
    let mut topology = Topology {
        switches: by_name(root, "switch").filter_map(|value| read_switch(value, root)).collect(),
        hosts: Vec::new(),
        properties: Vec::new(),
        demands: Vec::new(),
        drain: root.read("drain", Value::duration).unwrap_or(Duration::from_secs(1)),
        settle: root.read("settle", Value::duration).unwrap_or(Duration::from_millis(100)),
        counts_hops: root.read("decrement-ttl", Value::boolean).unwrap_or(true),
        tls: root.read("tls", read_tls),
    };
    if !(1..=MAX_SWITCHES).contains(&topology.switches.len()) {
        let help = "name each, as in `switch.s1.address = \"tcp:192.0.2.1:6653\"`";
        return root
            .whole
            .reject(Complaint::new(format!("a topology has 1 to {MAX_SWITCHES} switches"), help));
    }
    let mut owners = BTreeMap::new();
    for value in by_name(root, "host") {
        let host = read_host(value, &mut topology, &mut owners);
        topology.hosts.extend(host);
    }
    root.items_of("link").for_each(|value| _ = read_link(value, &mut topology));
    let properties = (1..).zip(root.items_of("property"));
    topology.properties =
        properties.filter_map(|(number, value)| read_property(value, number, &topology)).collect();
    for value in root.items_of("demand") {
        let demand = read_demand(value, &topology);
        topology.demands.extend(demand);
    }
    Some(topology)
}

fn by_name<'a>(root: &Table<'a>, key: &str) -> impl Iterator<Item = Value<'a>> {
    let mut entries: Vec<_> = root.entries_of(key).collect();
    entries.sort_by_key(|entry| entry.key);
    entries.into_iter().take_while(|entry| !entry.gave_up())
}

fn read_name(value: Value<'_>) -> Option<String> {
    match value.name()? {
        name if name.eq_ignore_ascii_case("drop") || name.parse::<u64>().is_ok() => value
            .reject_key(format!(
                "`{name}` cannot be a name, since a clause could not tell it from an action"
            )),
        name => Some(name.to_owned()),
    }
}

fn read_switch(value: Value<'_>, root: &Table<'_>) -> Option<Switch> {
    let table = value.table(&["address", "max-rules"])?;
    let limit = table.get("max-rules").or(root.get("max-rules"));
    Some(Switch {
        name: read_name(value)?,
        address: table.read("address", |value| read_channel(value, root.get("tls").is_some())),
        max_rules: limit.and_then(|limit| limit.integer(1..=10_000_000)),
        ports: BTreeMap::new(),
    })
}

/// A port that nothing is on yet.
fn read_port(value: Value<'_>, topology: &Topology) -> Option<(usize, u32)> {
    value.parse(|text| {
        let parts = text.split_once(':').and_then(|(name, port)| Some((name, port.parse().ok()?)));
        let (name, port) =
            parts.filter(|(_, port)| (1..=port::MAX).contains(port)).ok_or_else(|| {
                Complaint::new(format!("`{text}` is not a port"), "write it like \"s1:2\"")
            })?;
        let switch = topology.switch_named(name)?;
        match topology.peer(switch, port) {
            Some(_) => Err(format!("something else is on `{text}`").into()),
            None => Ok((switch, port)),
        }
    })
}

fn read_host<'a>(
    value: Value<'a>,
    topology: &mut Topology,
    owners: &mut BTreeMap<IpNet, &'a str>,
) -> Option<Host> {
    let (table, name) = (value.table(&["ports", "prefixes", "mac"])?, read_name(value)?);
    if topology.switch_named(&name).is_ok() {
        return value.reject_key(format!("`{name}` is a switch"));
    }
    let mut ports = Vec::new();
    for item in table.require("ports")?.some_items() {
        let Some((switch, port)) = read_port(item, topology) else { continue };
        topology.switches[switch].ports.insert(port, Peer::Host(topology.hosts.len()));
        ports.push((switch, port));
    }
    let prefixes = table.items_of("prefixes").filter_map(|item| {
        let prefix = read_prefix(item)?;
        match owners.insert(prefix, value.key) {
            Some(owner) => item.reject(format!("`{owner}` has {prefix} already")),
            None => Some((Match::toward(prefix), prefix.prefix_len())),
        }
    });
    let mac = table.read("mac", |value| value.parse(|text| Ok(Field::EthDst.parse(text)? as u64)));
    Some(Host { name, ports, prefixes: prefixes.collect(), mac })
}

fn read_link(value: Value<'_>, topology: &mut Topology) -> Option<()> {
    let table = value.table(&["ends", "weight", "capacity"])?;
    let pair =
        |list: Value<'_>| list.reject(format!("`{}` needs one value for each end", list.key));
    let list = table.require("ends")?;
    let ends = list.items().map(|end| read_port(end, topology)).collect::<Option<Vec<_>>>()?;
    let weights = table.items_of("weight").map(|weight| weight.integer(1..=MAX_WEIGHT));
    let weights = match weights.collect::<Option<Vec<_>>>()?[..] {
        [] => [1, 1],
        [both] => [both, both],
        [one, other] => [one, other],
        _ => return pair(table.get("weight")?),
    };
    let capacity = table.read("capacity", Value::positive_number);
    let [one, other] = ends[..] else { return pair(list) };
    if one.0 == other.0 {
        return list.reject("a link joins two different switches".to_owned());
    }
    for ((near, (switch, port)), weight) in [(one, other), (other, one)].into_iter().zip(weights) {
        topology.switches[near.0]
            .ports
            .insert(near.1, Peer::Switch { switch, port, weight, capacity });
    }
    Some(())
}

fn read_property(value: Value<'_>, number: usize, topology: &Topology) -> Option<Property> {
    let table =
        value.table(&["name", "from", "match", "except", "reaches", "dropped", "waypoint"])?;
    let hosts = |list: Value<'_>| {
        list.some_items().filter_map(|item| item.parse(|name| topology.host_named(name))).collect()
    };
    let switches = |list: Value<'_>| {
        list.some_items()
            .filter_map(|item| item.parse(|name| topology.switch_named(name)))
            .collect()
    };
    let claim = match (table.get("reaches"), table.flag("dropped"), table.get("waypoint")) {
        (Some(list), false, None) => Claim::Reaches(hosts(list)),
        (None, true, None) => Claim::Dropped,
        (None, false, Some(list)) => Claim::Waypoint(switches(list)),
        _ => {
            return value.reject(
                "a property has one of `reaches`, `dropped = true` and `waypoint`".to_owned(),
            );
        }
    };
    let name = table.read("name", Value::string).map(|name| name.replace(char::is_control, " "));
    Some(Property {
        name: name.unwrap_or_else(|| format!("property {number}")),
        from: table.get("from").map_or_else(|| (0..topology.hosts.len()).collect(), hosts),
        matches: read_matches(table.get("match")),
        except: table.items_of("except").filter_map(read_match).collect(),
        claim,
    })
}

fn read_demand(value: Value<'_>, topology: &Topology) -> Option<Demand> {
    let table = value.table(&["from", "match", "rate"])?;
    let entrance = table.require("from")?.parse(|name| {
        match topology.hosts[topology.host_named(name)?].ports[..] {
            [port] => Ok(port),
            _ => Err(format!("a demand needs a host with one port, which `{name}` is not").into()),
        }
    })?;
    let matches = table.get("match").map_or(Some(Match::default()), read_match)?;
    if topology.demands.len() >= MAX_DEMANDS {
        return value.reject(format!("there can be at most {MAX_DEMANDS} demands"));
    } else if topology
        .demands
        .iter()
        .any(|other| other.entrance == entrance && other.matches.overlaps(&matches))
    {
        return value
            .reject("an earlier demand from this host has some of the same packets".to_owned());
    }
    Some(Demand { entrance, matches, rate: table.require("rate")?.positive_number()? })
}
