//! The pipeline as OpenFlow's flows.
//!
//! Table 0 writes a version into the metadata, and every later flow wants its own. So a new policy
//! can be written beside the old, and takes over at once. The variables fill the other bits.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use routerd_config::Family;
use routerd_config::sfp::{Header, Ranges, Region, Value};
use routerd_flows::space::TooComplex;
use routerd_flows::{Action, Field, Instructions, Match, WrittenFlow, port};

use crate::compile::MAX_TABLES;
use crate::knowledge::Knowledge;
use crate::pipeline::{Next, Variables};
use crate::work::Work;
use crate::{Answer, Label, Outcome, Policy, TooLarge, answer};

pub const VERSION_BITS: u32 = 24;
const FREE_BITS: u32 = u64::BITS - VERSION_BITS;
const FREE: u64 = (1 << FREE_BITS) - 1;
const MAX_FLOWS: usize = 1_000_000;
/// What is never forwarded, and IPv6 packets that would pass for IPv4.
const LOCAL: [&str; 4] = ["224.0.0.0/4", "255.255.255.255/32", "ff00::/8", "fe80::/10"];
const MAPPED: u128 = 0xffff << 32;

/// Where each variable is in the metadata, and the values that rules ask for.
struct Registers(BTreeMap<usize, (u32, Vec<Value>)>);

impl Registers {
    fn width(values: &[Value]) -> u32 {
        (values.len() + 2).next_power_of_two().ilog2()
    }

    /// Bits and their mask. Zero is no value, as at the start, and one is any that no rule asks for.
    fn encode(&self, variables: &Variables) -> (u64, u64) {
        let known =
            variables.iter().filter_map(|(variable, value)| Some((self.0.get(variable)?, value)));
        known.fold((0, 0), |(bits, mask), ((shift, values), value)| {
            let code = value
                .map_or(0, |_| values.binary_search(value).map_or(1, |place| place as u64 + 2));
            (bits | code << shift, mask | ((1 << Self::width(values)) - 1) << shift)
        })
    }
}

struct Writer<'a> {
    policy: &'a Policy,
    version: u64,
    flows: Vec<WrittenFlow>,
    /// What the flows for each of some peers' packets do first.
    choices: BTreeMap<&'a Outcome, Instructions>,
    /// The tables of the peers' answers are numbered through.
    next_number: u64,
}

impl Policy {
    fn registers(&self) -> Result<Registers, TooLarge> {
        let (mut asked, mut registers, mut shift) =
            (BTreeMap::<usize, (usize, BTreeSet<Value>)>::new(), BTreeMap::new(), 0);
        for table in &self.pipeline.tables {
            for (&variable, &value) in table.rules.iter().flat_map(|rule| &rule.needs) {
                asked
                    .entry(variable)
                    .or_insert((table.line, BTreeSet::new()))
                    .1
                    .extend(value.map(Some));
            }
            if table.rules.last().is_some_and(|rule| rule.rank > u16::MAX.into()) {
                return Err(TooLarge {
                    line: table.line,
                    why: "this takes more priorities than a table has".into(),
                });
            }
        }
        for (variable, (line, values)) in asked {
            let values = Vec::from_iter(values);
            let first = shift;
            shift += Registers::width(&values);
            if shift > FREE_BITS {
                return Err(TooLarge {
                    line,
                    why: format!("the variables' values take more than {FREE_BITS} bits"),
                });
            }
            registers.insert(variable, (first, values));
        }
        Ok(Registers(registers))
    }

    pub(crate) fn check_variables(&self) -> Result<(), TooLarge> {
        self.registers().map(drop)
    }

    /// Its flows while it has no peers and no addresses.
    pub fn flows_alone(&self) -> Result<Vec<WrittenFlow>, TooComplex> {
        let knowledge =
            Knowledge { domain: "", heard: Default::default(), routes: &Answer::default() };
        self.flows(&knowledge, &BTreeSet::new(), 0)
    }

    /// Packets to the router's own `addresses` are left to it.
    pub(crate) fn flows(
        &self,
        knowledge: &Knowledge<'_>,
        addresses: &BTreeSet<IpAddr>,
        version: u32,
    ) -> Result<Vec<WrittenFlow>, TooComplex> {
        let (registers, version) =
            (self.registers().map_err(|_| TooComplex)?, u64::from(version) << FREE_BITS);
        let mut writer = Writer {
            policy: self,
            version,
            flows: Vec::new(),
            choices: BTreeMap::new(),
            next_number: 0,
        };
        let local = LOCAL
            .iter()
            .filter_map(|it| it.parse().ok())
            .chain(addresses.iter().copied().map(IpNet::from));
        local.for_each(|prefix| writer.put(0, 3, Match::toward(prefix), output(port::NORMAL)));
        for field in [Field::Ipv6Src, Field::Ipv6Dst] {
            writer.put(
                0,
                2,
                Match::FAMILIES[1].with_bits(field, MAPPED, u128::MAX << 32),
                Instructions::default(),
            );
        }
        for family in Match::FAMILIES {
            writer.put(
                0,
                1,
                family,
                Instructions {
                    metadata: Some((version, u64::MAX)),
                    goto: Some(1),
                    ..Instructions::default()
                },
            );
        }
        for (number, table) in (1..).zip(&self.pipeline.tables) {
            let last = table.rules.last().map_or(0, |rule| rule.rank);
            for rule in &table.rules {
                let instructions = match &rule.action.next {
                    Next::Table(next) => {
                        let metadata = Some(registers.encode(&rule.action.sets))
                            .filter(|(_, mask)| *mask != 0);
                        Instructions {
                            metadata,
                            goto: Some(*next as u8 + 1),
                            ..Instructions::default()
                        }
                    }
                    Next::Done(outcome) => writer.carry_out(outcome, knowledge)?,
                };
                writer.put_region(
                    number,
                    (last - rule.rank) as u16,
                    &rule.region,
                    registers.encode(&rule.needs),
                    &instructions,
                )?;
            }
        }
        Ok(writer.flows)
    }
}

fn output(port: u32) -> Instructions {
    Instructions { apply: vec![Action::Output { port, max_len: 0 }], ..Instructions::default() }
}

impl<'a> Writer<'a> {
    fn put(&mut self, table: u8, priority: u16, matches: Match, instructions: Instructions) {
        self.flows.push(WrittenFlow {
            table,
            priority,
            matches,
            instructions,
            idle_timeout: 0,
            hard_timeout: 0,
        });
    }

    fn put_region(
        &mut self,
        table: u8,
        priority: u16,
        region: &Region,
        (bits, mask): (u64, u64),
        instructions: &Instructions,
    ) -> Result<(), TooComplex> {
        for matches in matches(region, MAX_FLOWS.saturating_sub(self.flows.len()))? {
            let matches = matches.with_bits(
                Field::Metadata,
                (self.version | bits).into(),
                (!FREE | mask).into(),
            );
            self.put(table, priority, matches, instructions.clone());
        }
        Ok(())
    }

    fn carry_out(
        &mut self,
        outcome: &'a Outcome,
        knowledge: &Knowledge<'_>,
    ) -> Result<Instructions, TooComplex> {
        Ok(match outcome {
            Outcome::Drop => Instructions::default(),
            Outcome::Route => output(port::NORMAL),
            Outcome::Port(port) => forward(*port, None),
            Outcome::Host { exit, class } => self.toward(Some(*exit), *class),
            // The switch that has their answers will decide.
            Outcome::Peers { exits, class }
                if !exits.iter().any(|&exit| self.policy.network.is_here(exit)) =>
            {
                self.toward(exits.first().copied(), *class)
            }
            Outcome::Peers { .. } if let Some(known) = self.choices.get(outcome) => known.clone(),
            Outcome::Peers { exits, class } => {
                let mut work = Work::new();
                let best = self.policy.best_among(&mut work, knowledge, exits);
                let peers =
                    work.space.combine(best, best, |number, _| match work.labels.get(number) {
                        Label::Transmit(path) => {
                            work.labels.number(Label::Transmit(path[..1].into()))
                        }
                        _ => 0,
                    });
                let first = self.put_answer(&work.save(peers)?, *class)?;
                self.choices.entry(outcome).or_insert(first).clone()
            }
        })
    }

    /// Only the last hop to an exit gives frames its MAC address.
    fn toward(&self, exit: Option<usize>, class: Value) -> Instructions {
        let network = &self.policy.network;
        let way = exit.and_then(|exit| {
            Some((&network.program.exits[exit], network.ways(exit, class)[network.switch]?))
        });
        way.map(|(exit, port)| forward(port, exit.mac.filter(|_| exit.switch == network.switch)))
            .unwrap_or_default()
    }

    /// Returns what leads into it. The variables are no longer needed, so their bits name its tables.
    fn put_answer(&mut self, answer: &Answer, class: Value) -> Result<Instructions, TooComplex> {
        let (first, table_of) =
            (self.next_number, |header: Header| MAX_TABLES as u8 + 1 + header as u8);
        self.next_number += answer.tables.len() as u64;
        let labels = Vec::from_iter(answer.labels.iter().map(|label| match label {
            Label::Transmit(path) => self.toward(self.policy.network.peer_named(&path[0]), class),
            _ => Instructions::default(),
        }));
        let lead = |next| match next {
            answer::Next::Label(label) => labels[label as usize].clone(),
            answer::Next::Table(table) => Instructions {
                metadata: Some((first + u64::from(table), FREE)),
                goto: Some(table_of(answer.tables[table as usize].header)),
                ..Instructions::default()
            },
        };
        for (number, table) in (first..).zip(&answer.tables) {
            let branches = table.branches();
            let cost = |ranges: &Ranges| {
                if table.header.is_address() || table.header.is_port() {
                    ranges.blocks().count()
                } else {
                    values(ranges).count()
                }
            };
            let usual =
                branches.iter().max_by_key(|(ranges, _)| cost(ranges)).map(|(_, next)| *next);
            for (ranges, next) in branches {
                let is_usual = Some(next) == usual;
                if let Some(region) = if is_usual {
                    Some(Region::default())
                } else {
                    Region::default().with(table.header, &ranges)
                } {
                    self.put_region(
                        table_of(table.header),
                        (!is_usual).into(),
                        &region,
                        (number, FREE),
                        &lead(next),
                    )?;
                }
            }
        }
        Ok(lead(answer.root()))
    }
}

fn forward(port: u32, mac: Option<u64>) -> Instructions {
    let mut instructions = output(port);
    let rewrites = mac.map(|mac| Action::SetField(Field::EthDst, mac.into()));
    instructions.apply.splice(..0, [Action::DecrementTtl].into_iter().chain(rewrites));
    instructions
}

fn values(ranges: &Ranges) -> impl Iterator<Item = u128> {
    ranges.parts().iter().flat_map(|&(first, last)| first..=last)
}

fn matches(region: &Region, room: usize) -> Result<Vec<Match>, TooComplex> {
    let mut all = Vec::new();
    for (family, kind) in [Family::Ipv4, Family::Ipv6].into_iter().zip(Match::FAMILIES) {
        let (mut matches, addresses) = (vec![kind], Ranges::of_family(family));
        for (header, ranges) in region.limits() {
            let field = match (header, family) {
                (Header::Dst, Family::Ipv4) => Field::Ipv4Dst,
                (Header::Dst, Family::Ipv6) => Field::Ipv6Dst,
                (Header::Src, Family::Ipv4) => Field::Ipv4Src,
                (Header::Src, Family::Ipv6) => Field::Ipv6Src,
                (Header::Proto, _) => Field::IpProto,
                // The ports of UDP and SCTP have the same place in a match.
                (Header::SrcPort, _) => Field::TcpSrc,
                (Header::DstPort, _) => Field::TcpDst,
                (Header::Dscp, _) => Field::IpDscp,
            };
            let blocks: Vec<(u128, u32)> = match header.is_address().then(|| ranges.and(&addresses))
            {
                Some(own) if own == addresses => continue,
                Some(own) => own.blocks().collect(),
                None if header.is_port() => ranges.blocks().collect(),
                None => values(ranges).map(|value| (value, 0)).collect(),
            };
            if all.len() + matches.len() * blocks.len() > room {
                return Err(TooComplex);
            }
            let narrowed = |wide: Match| {
                blocks.iter().map(move |&(first, free)| {
                    wide.with_bits(field, first & field.ones(), field.ones() >> free << free)
                })
            };
            matches = matches.into_iter().flat_map(narrowed).collect();
        }
        all.append(&mut matches);
    }
    Ok(all)
}
