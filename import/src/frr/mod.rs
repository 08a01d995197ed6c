//! `frr.conf`, and the files of single daemons.

mod bgp;
mod filters;
mod interfaces;
mod lines;
mod ospf;
mod redistribution;
mod statics;
mod vector;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::Path;

use ipnet::IpNet;
use routerd_config::Config;
use toml::{Table, Value};

use self::filters::Filters;
use self::lines::{Block, Ledger, Line};
use crate::Import;

/// Why a line cannot be carried over.
type Outcome<T = ()> = Result<T, String>;

struct Translation<'a> {
    blocks: &'a [Block<'a>],
    ledger: &'a Ledger,
    filters: Filters<'a>,
    /// By interface, from the files and from the host.
    addresses: BTreeMap<String, Vec<IpNet>>,
    /// By FRR's name for a protocol, our instance.
    instances: BTreeMap<&'static str, String>,
    config: Table,
}

/// `files` are names and texts. `addresses` are those that something other than FRR gives to
/// interfaces, which `network` statements may cover.
pub fn translate(files: &[(String, String)], addresses: &[(String, IpNet)]) -> Import {
    let (lines, ledger) = (lines::split(files), Ledger::default());
    let blocks = lines::blocks(&lines);
    let mut translation = Translation {
        blocks: &blocks,
        ledger: &ledger,
        filters: Filters::read(&blocks, &ledger),
        addresses: BTreeMap::new(),
        instances: BTreeMap::new(),
        config: Table::new(),
    };
    for (interface, address) in addresses {
        translation.addresses.entry(interface.clone()).or_default().push(*address);
    }
    translation.name_instances();
    translation.interfaces();
    translation.statics();
    translation.ospf();
    translation.vectors();
    translation.bgp();
    let config = translation.config.to_string();
    let mut left_out = ledger.left_out(files, &blocks);
    // What FRR allows and routerd does not, such as timers that contradict each other.
    for problem in Config::parse(Path::new(""), &config).err().into_iter().flat_map(|it| it.0) {
        let (file, text) =
            ("the result".to_owned(), problem.quoted_line().unwrap_or_default().to_owned());
        let (line, reason) = (problem.line.unwrap_or(1), problem.message);
        left_out.push(crate::LeftOut { file, line, text, reason, affects_routing: true });
    }
    Import { config, left_out }
}

/// The table at a path of keys, made if need be.
fn table<'t>(root: &'t mut Table, path: &[&str]) -> &'t mut Table {
    path.iter().fold(root, |parent, key| {
        match parent.entry(*key).or_insert_with(|| Table::new().into()) {
            Value::Table(table) => table,
            _ => unreachable!("each key is used for one kind of value"),
        }
    })
}

fn set(table: &mut Table, key: &str, value: impl Into<Value>) -> Outcome {
    table.insert(key.to_owned(), value.into());
    Ok(())
}

fn push(table: &mut Table, key: &str, value: impl Into<Value>) {
    if let Value::Array(items) = table.entry(key).or_insert_with(|| Value::Array(Vec::new())) {
        items.push(value.into());
    }
}

fn number(text: &str) -> Outcome<u32> {
    text.parse().map_err(|_| format!("`{text}` is not a number"))
}

fn seconds(text: &str) -> Outcome<String> {
    Ok(format!("{}s", number(text)?))
}

/// FRR ignores host bits.
fn prefix(text: &str) -> Outcome<IpNet> {
    text.parse().map(|it: IpNet| it.trunc()).map_err(|_| format!("`{text}` is not a prefix"))
}

fn address(text: &str) -> Outcome<IpAddr> {
    text.parse().map_err(|_| format!("`{text}` is not an address"))
}

impl<'a> Translation<'a> {
    /// The lines of every block with this heading, which counts as carried over if there is one.
    fn block(&self, heading: &[&str]) -> Option<Vec<&'a Line<'a>>> {
        let blocks: Vec<_> =
            self.blocks.iter().filter(|block| block.head.words() == heading).collect();
        blocks.iter().for_each(|block| self.ledger.settle(block.head, Ok(())));
        blocks.first()?;
        Some(blocks.into_iter().flat_map(|block| block.body.iter().copied()).collect())
    }

    /// The interfaces with an address in a prefix.
    fn covered_by(&self, network: IpNet) -> Outcome<Vec<String>> {
        let covered = self
            .addresses
            .iter()
            .filter(|(_, all)| all.iter().any(|it| network.contains(&it.addr())));
        let names: Vec<String> = covered.map(|(name, _)| name.clone()).collect();
        names
            .first()
            .ok_or("no interface is known to have an address in it; state them with --address")?;
        Ok(names)
    }

    /// FRR runs a protocol on single addresses, and routerd on whole interfaces.
    fn check_coverage(&self, interfaces: &[String], networks: &[IpNet]) -> Outcome {
        let is_stray = |address: &&IpNet| {
            networks.iter().any(|it| it.addr().is_ipv4() == address.addr().is_ipv4())
                && !networks.iter().any(|it| it.contains(&address.addr()))
                && !address.addr().is_loopback()
        };
        let stray = interfaces
            .iter()
            .find_map(|name| Some((name, self.addresses.get(name)?.iter().find(is_stray)?)));
        stray.map_or(Ok(()), |(name, address)| {
            Err(format!("routerd will announce {address} on {name} too"))
        })
    }
}
