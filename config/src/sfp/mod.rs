//! `[sfp.NAME]`: federation with other operators' networks, and the policy that it speaks of.

mod language;
mod program;
mod ranges;
mod region;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::program::{
    Condition, Exit, Expression, FIRST_NAME, Link, Lookup, Operator, Program, Statement, Step,
    Value,
};
pub use self::ranges::{Header, Ranges, number_of};
pub use self::region::{Packet, Region};
use crate::instances::{Instance, Section};
use crate::openflow::{Channel, Tls, read_channel, read_tls};
use crate::problem::Complaint;
use crate::reader::{self, Table};
use crate::redistribute::{Capacity, Names};
use crate::{Attributes, Exports, Policy, ProtocolConfig, net};

pub(crate) const KEYS: &[&str] = &[
    "domain",
    "port",
    "tls",
    "policy-file",
    "switch",
    "install",
    "distance",
    "import",
    "redistribute",
    "hold",
    "query-rate",
    "peer",
];
pub(crate) const PORT: u16 = 7470;
const MAX_PEERS: usize = 64;
/// Of one peer with another.
pub const MAX_SUBSCRIPTIONS: usize = 64;
/// Over all the headers of one question.
pub const MAX_QUESTION_RANGES: usize = 256;
/// What a domain without a policy does, which makes SFP a path-vector protocol like BGP.
const ONLY_ROUTE: &str = "policy\n return route";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sfp {
    pub domain: String,
    pub port: u16,
    pub tls: Tls,
    pub program: Arc<Program>,
    /// Where the program is from, for errors.
    pub policy_file: PathBuf,
    /// Which of the program's switches this router is.
    pub switch: usize,
    pub install: Option<Channel>,
    pub distance: u8,
    pub import: Policy,
    pub hold: Duration,
    /// Questions that each peer may ask in a second.
    pub query_rate: u32,
    /// By their domains.
    pub peers: BTreeMap<String, Peer>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Peer {
    pub address: IpAddr,
    pub port: u16,
    /// For routes through it: its address first, which any other of that family replaces.
    pub next_hops: Vec<IpAddr>,
    pub may_ask: BTreeSet<Region>,
    pub subscribe: BTreeSet<Region>,
}

/// A region that is small enough to be asked about.
pub fn question(text: &str) -> Result<Region, Complaint> {
    let region = Region::parse(text)?;
    match region.limits().map(|(_, ranges)| ranges.parts().len()).sum::<usize>() {
        ..=MAX_QUESTION_RANGES => Ok(region),
        _ => Err(format!("a question has at most {MAX_QUESTION_RANGES} ranges").into()),
    }
}

pub fn is_domain(name: &str) -> bool {
    let is_allowed =
        |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"-_".contains(&byte);
    (1..=64).contains(&name.len()) && name.bytes().all(is_allowed)
}

fn domain(text: &str) -> Result<String, Complaint> {
    Some(text.to_ascii_lowercase()).filter(|name| is_domain(name)).ok_or_else(|| {
        Complaint::new(
            format!("`{text}` cannot be a domain"),
            "use up to 64 letters, digits, `-` and `_`",
        )
    })
}

pub(crate) fn read(section: &Section<'_>, names: &Names<'_>) -> Option<Instance> {
    let table = &section.table;
    let own = table.require("domain").and_then(|value| value.parse(domain));
    let peers = read_peers(table, own.as_deref());
    let capacity = Capacity {
        family: None,
        metrics: 0..=u32::MAX,
        default_metric: 0,
        max_tag: u32::MAX,
        own_keys: &[],
    };
    let redistribute = names.redistribute(table, &section.name, &capacity, |_, _| {});
    let (tls, policy) = (table.require("tls").and_then(read_tls), read_policy(table));
    let (policy_file, program) = policy?;
    if program.switches.len() > 1 {
        table.require("switch");
    }
    let switch =
        table.read("switch", |value| value.parse(|name| program.switch_named(name))).unwrap_or(0);
    if let Some(complaint) =
        misplaced_peer(&program, switch, &peers, table.get("install").is_some())
    {
        table.get("policy-file")?.reject::<()>(complaint);
    }
    let sfp = Sfp {
        port: read_port(table),
        switch,
        program: program.into(),
        policy_file,
        install: table.read("install", |value| read_channel(value, true)),
        distance: table
            .read("distance", |value| value.integer(Attributes::DISTANCES))
            .unwrap_or(30),
        import: names.policies.named_by(table, "import"),
        hold: table.read("hold", reader::Value::whole_seconds).unwrap_or(Duration::from_secs(30)),
        query_rate: table.read("query-rate", |value| value.integer(1..=10_000)).unwrap_or(20),
        peers,
        domain: own?,
        tls: tls?,
    };
    let exports = Exports { fib_aware: true, redistribute, ..Exports::default() };
    Some(Instance { exports: Some(exports), protocol: ProtocolConfig::Sfp(sfp) })
}

/// Only a peer's own switch can follow its answers: any other hands its packets on unseen.
fn misplaced_peer(
    program: &Program,
    switch: usize,
    peers: &BTreeMap<String, Peer>,
    installs: bool,
) -> Option<Complaint> {
    program.exits.iter().filter(|exit| exit.is_peer).find_map(|exit| {
        let (name, place) = (program.name(exit.name), &program.switches[exit.switch]);
        match (exit.switch == switch, peers.contains_key(name)) {
            (true, false) => Some(Complaint::new(
                format!("the policy names a peer `{name}`"),
                format!("add `peer.{name}.address`"),
            )),
            (false, true) if installs => Some(Complaint::new(
                format!("the policy has the peer `{name}` on another switch"),
                format!("move `peer.{name}` to the router that is `{place}`"),
            )),
            _ => None,
        }
    })
}

fn read_port(table: &Table<'_>) -> u16 {
    table.read("port", |value| value.integer(1..=u16::MAX)).unwrap_or(PORT)
}

fn read_policy(table: &Table<'_>) -> Option<(PathBuf, Program)> {
    let Some(value) = table.get("policy-file") else {
        return Some((PathBuf::new(), Program::parse(Path::new(""), ONLY_ROUTE).ok()?));
    };
    let (path, text) = value.file()?;
    match Program::parse(&path, &text) {
        Ok(program) => Some((path, program)),
        Err(problem) => value.reject_elsewhere(|| *problem),
    }
}

fn read_peers(table: &Table<'_>, own: Option<&str>) -> BTreeMap<String, Peer> {
    let mut peers = BTreeMap::<String, Peer>::new();
    for entry in table.entries_of("peer") {
        let Some((name, peer)) = entry.parse_key(domain).zip(read_peer(entry)) else { continue };
        let problem =
            match peers.iter().find(|(other, it)| **other == name || it.address == peer.address) {
                Some((other, _)) => format!("`{other}` has this name or address already"),
                None if own == Some(&name) => format!("`{name}` is our own domain"),
                None if peers.len() == MAX_PEERS => {
                    format!("an instance has at most {MAX_PEERS} peers")
                }
                None => {
                    peers.insert(name, peer);
                    continue;
                }
            };
        entry.reject_key::<()>(problem);
    }
    peers
}

fn read_peer(entry: reader::Value<'_>) -> Option<Peer> {
    let table = entry.table(&["address", "port", "next-hop", "may-ask", "subscribe"])?;
    let regions = |key, parse: fn(&str) -> Result<Region, Complaint>| -> BTreeSet<Region> {
        table.items_of(key).filter_map(|item| item.parse(parse)).collect()
    };
    let (may_ask, subscribe) = (regions("may-ask", Region::parse), regions("subscribe", question));
    if subscribe.len() > MAX_SUBSCRIPTIONS {
        table
            .get("subscribe")?
            .reject::<()>(format!("a peer takes at most {MAX_SUBSCRIPTIONS} subscriptions"));
    }
    let address = table.require("address")?.parse(net::address)?;
    let others = table.items_of("next-hop").filter_map(|item| item.parse(net::address));
    Some(Peer {
        address,
        port: read_port(&table),
        next_hops: [address].into_iter().chain(others).collect(),
        may_ask,
        subscribe,
    })
}
