//! The file that says how the switches forward, and its translation into rules.

use std::path::Path;

use routerd_config::Problems;
use routerd_config::reader::{Complaint, Document, Value, suggest};
use routerd_flows::shortest::{Edge, ports_toward};
use routerd_flows::{Field, Match};

use super::{MAX_WEIGHT, read_matches};
use crate::rule::{FORWARDING, Place, Rule, Table, Tables, Ways};
use crate::topology::{Peer, Topology};

/// Below this are the shortest paths, by the length of their prefix.
const FIRST_CLAUSE_PRIORITY: u16 = 200;
const MAX_CLAUSE_RULES: usize = 10_000;
const MAX_PATH_RULES: usize = 5_000_000;
const MAX_WAYS: usize = 64;

impl Tables {
    /// The rules of a configuration.
    pub fn read(path: &Path, topology: &Topology) -> Result<Self, Problems> {
        Self::parse(path, &Document::text_of(path)?, topology)
    }

    pub fn parse(path: &Path, text: &str, topology: &Topology) -> Result<Self, Problems> {
        Document::read(path, text, &Path::to_path_buf, |root| {
            let root = root.table(&["clauses", "shortest-paths"])?;
            if root.get("clauses").or(root.get("shortest-paths")).is_none() {
                let help = "to drop every packet, write `clauses = {}`";
                return root
                    .whole
                    .reject(Complaint::new("it has neither `clauses` nor `shortest-paths`", help));
            }
            let mut tables: Vec<Table> =
                (0..topology.switches.len()).map(|switch| topology.frame(switch)).collect();
            for list in root.entries_of("clauses") {
                if let Some(switch) = list.parse_key(|name| topology.switch_named(name)) {
                    add_clauses(list, topology, switch, &mut tables[switch]);
                }
            }
            root.read("shortest-paths", |value| add_shortest_paths(value, topology, &mut tables));
            Some(Self(tables))
        })
    }
}

fn place(priority: u16, matches: Match) -> Place {
    Place { table: FORWARDING, priority, matches: matches.with(Field::VlanVid, 0) }
}

/// A rule is only as high as the later ones that it overlaps make it, so that adding a clause
/// leaves most of the others as they were.
fn add_clauses(
    list: Value<'_>,
    topology: &Topology,
    switch: usize,
    table: &mut Table,
) -> Option<()> {
    let mut rules: Vec<(Match, Rule)> = Vec::new();
    for value in list.items() {
        let Some(clause) = value.table(&["from", "match", "to"]) else { continue };
        let from: Vec<Option<u32>> = clause.get("from").map_or(vec![None], |list| {
            list.some_items()
                .filter_map(|item| read_ports(item, topology, switch))
                .flatten()
                .map(Some)
                .collect()
        });
        let headers = read_matches(clause.get("match"));
        let Some(ports) = clause.require("to").and_then(|to| read_action(to, topology, switch))
        else {
            continue;
        };
        if rules.len() + from.len() * headers.len() > MAX_CLAUSE_RULES {
            return value
                .reject(format!("a switch's clauses may make at most {MAX_CLAUSE_RULES} rules"));
        }
        for header in headers {
            let ways: Ways = ports
                .iter()
                .map(|&(port, weight)| topology.way(switch, port, &header, weight))
                .collect();
            let matches = from
                .iter()
                .map(|port| port.map_or(header, |port| header.with(Field::InPort, port.into())));
            rules.extend(matches.map(|matches| (matches, Rule::sending(ways.clone()))));
        }
    }
    let mut placed: Vec<(Match, u16)> = Vec::new();
    for (matches, rule) in rules.into_iter().rev() {
        let above = placed
            .iter()
            .filter(|(later, _)| later.overlaps(&matches))
            .map(|(_, priority)| priority + 1);
        let priority = above.max().unwrap_or(FIRST_CLAUSE_PRIORITY);
        placed.push((matches, priority));
        table.insert(place(priority, matches), rule);
    }
    Some(())
}

/// The ports that a number or a neighbour's name stands for.
fn ports_named(name: &str, topology: &Topology, switch: usize) -> Result<Vec<u32>, Complaint> {
    let this = &topology.switches[switch];
    let name_of = |peer: &Peer| match *peer {
        Peer::Host(host) => topology.hosts[host].name.as_str(),
        Peer::Switch { switch, .. } => &topology.switches[switch].name,
    };
    let named = this
        .ports
        .iter()
        .filter(|(port, peer)| name_of(peer) == name || name.parse() == Ok(**port));
    let ports: Vec<u32> = named.map(|(port, _)| *port).collect();
    if ports.is_empty() {
        let help = suggest(name, this.ports.values().map(name_of));
        return Err(Complaint::new(
            format!("`{}` has no neighbour or port `{name}`", this.name),
            help,
        ));
    }
    Ok(ports)
}

fn read_ports(value: Value<'_>, topology: &Topology, switch: usize) -> Option<Vec<u32>> {
    match value.peek_integer() {
        Some(port) => ports_named(&port.to_string(), topology, switch)
            .map_or_else(|why| value.reject(why), Some),
        None => value.parse(|name| ports_named(name, topology, switch)),
    }
}

/// Ports with their weights. Of several links to one neighbour, the first is taken.
fn read_action(value: Value<'_>, topology: &Topology, switch: usize) -> Option<Vec<(u32, u16)>> {
    if value.is_table() {
        let read = |entry: Value<'_>| {
            Some((
                entry.parse_key(|name| ports_named(name, topology, switch))?[0],
                entry.integer(1..=u16::MAX)?,
            ))
        };
        let mut ports: Vec<_> = value.entries().map(read).collect::<Option<_>>()?;
        ports.sort_unstable();
        let fits = (1..=MAX_WAYS).contains(&ports.len());
        return fits
            .then_some(ports)
            .or_else(|| value.reject(format!("a split has 1 to {MAX_WAYS} ways")));
    } else if value.peek_integer().is_none() && value.string()?.trim().eq_ignore_ascii_case("drop")
    {
        return Some(Vec::new());
    }
    Some(vec![(read_ports(value, topology, switch)?[0], 1)])
}

fn add_shortest_paths(value: Value<'_>, topology: &Topology, tables: &mut [Table]) -> Option<()> {
    let settings = value.table(&["weights", "down"])?;
    let prefixes: usize = topology.hosts.iter().map(|host| host.prefixes.len()).sum();
    if !(1..=MAX_PATH_RULES).contains(&(prefixes * tables.len())) {
        return value.reject_key(format!(
            "shortest paths need hosts with `prefixes`, and at most {MAX_PATH_RULES} prefixes times switches"
        ));
    }
    let weight_at = |switch, port| match topology.peer(switch, port) {
        Some(Peer::Switch { weight, .. }) => weight,
        _ => 0,
    };
    let edge = |(&port, peer): (&u32, &Peer)| match *peer {
        Peer::Switch { switch, port: back, weight, .. } => Some(Edge {
            port,
            neighbor: switch,
            weight_in: weight_at(switch, back),
            weight_out: weight,
        }),
        Peer::Host(_) => None,
    };
    let mut edges: Vec<Vec<Edge>> = topology
        .switches
        .iter()
        .map(|switch| switch.ports.iter().filter_map(edge).collect())
        .collect();
    for entry in settings.entries_of("weights") {
        let (ends, weight) = (
            entry.parse_key(|text| ends_of(text, topology, &edges)),
            entry.integer(1..=MAX_WEIGHT),
        );
        let Some(([one, other], weight)) = ends.zip(weight) else { continue };
        for (near, far) in [(one, other), (other, one)] {
            for edge in edges[near].iter_mut().filter(|edge| edge.neighbor == far) {
                (edge.weight_in, edge.weight_out) = (weight, weight);
            }
        }
    }
    let down: Vec<_> = settings
        .items_of("down")
        .filter_map(|item| item.parse(|text| ends_of(text, topology, &edges)))
        .collect();
    for [one, other] in down {
        edges[one].retain(|edge| edge.neighbor != other);
        edges[other].retain(|edge| edge.neighbor != one);
    }
    let mut rules = vec![Vec::new(); tables.len()];
    for host in topology.hosts.iter().filter(|host| !host.prefixes.is_empty()) {
        for (switch, port) in ports_toward(&edges, &host.ports).into_iter().enumerate() {
            for (matches, length) in &host.prefixes {
                // Without a path it is dropped here, lest it follow a shorter prefix.
                let ways =
                    port.map(|port| topology.way(switch, port, matches, 1)).into_iter().collect();
                rules[switch].push((place(1 + u16::from(*length), *matches), Rule::sending(ways)));
            }
        }
    }
    tables
        .iter_mut()
        .zip(rules)
        .for_each(|(table, rules)| table.append(&mut Table::from_iter(rules)));
    Some(())
}

/// Two switches that have a link, from their names with a space between.
fn ends_of(text: &str, topology: &Topology, edges: &[Vec<Edge>]) -> Result<[usize; 2], Complaint> {
    let [one, other] = text.split_whitespace().collect::<Vec<_>>()[..] else {
        return Err(Complaint::new(
            format!("`{text}` is not a link"),
            "name its switches, like \"s1 s2\"",
        ));
    };
    let ends = [topology.switch_named(one)?, topology.switch_named(other)?];
    match edges[ends[0]].iter().any(|edge| edge.neighbor == ends[1]) {
        true => Ok(ends),
        false => Err(format!("there is no link between `{one}` and `{other}`").into()),
    }
}
