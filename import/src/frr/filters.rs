//! Prefix lists, access lists and route maps, as the terms of policies.

use std::collections::BTreeMap;
use std::fmt;

use ipnet::IpNet;
use routerd_config::Family;
use toml::{Table, Value};

use super::lines::{Block, Ledger, Line};
use super::{Outcome, address, number, prefix, set, table};

/// A list that denies multiplies the terms that follow it in a route map.
const MAX_TERMS: usize = 10_000;

/// The prefixes inside one, with lengths from one to another.
#[derive(Clone, Copy)]
struct Range(IpNet, u8, u8);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum ListKind {
    Prefix,
    Access,
}

type ListName<'a> = (ListKind, Family, &'a str);
/// By sequence number: whether each entry permits, and what.
type List = BTreeMap<u32, (bool, Range)>;

#[derive(Default)]
struct Entry<'a> {
    list: Option<ListName<'a>>,
    /// Its lists of AS paths and communities, each with the key that it fills in.
    bgp_lists: Vec<(&'static str, &'a str)>,
    /// All of a term but its lists.
    term: Table,
    has_unknown_lines: bool,
}

/// With `None`, any prefix.
type Term = (Option<Vec<Range>>, Table);

#[derive(Default)]
pub(super) struct Filters<'a> {
    lists: BTreeMap<ListName<'a>, List>,
    /// By the key of a term and by name; `None` if one of its entries cannot be carried over.
    bgp_lists: BTreeMap<(&'static str, &'a str), Option<Vec<String>>>,
    maps: BTreeMap<&'a str, BTreeMap<u32, Entry<'a>>>,
}

impl Range {
    fn and(self, other: Self) -> Option<Self> {
        let inner = [(self.0, other.0), (other.0, self.0)]
            .into_iter()
            .find(|(outer, inner)| outer.contains(inner))?
            .1;
        let (min, max) = (self.1.max(other.1), self.2.min(other.2));
        (min <= max).then_some(Self(inner, min, max))
    }
}

impl fmt::Display for Range {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self(base, _, max) if max == base.prefix_len() => write!(f, "{base}"),
            Self(base, min, max) if min == base.prefix_len() => write!(f, "{base} le {max}"),
            Self(base, min, max) => write!(f, "{base} ge {min} le {max}"),
        }
    }
}

fn range(kind: ListKind, family: Family, words: &[&str]) -> Outcome<Range> {
    let within = |base: IpNet| Range(base, base.prefix_len(), base.max_prefix_len());
    let length =
        |text| u8::try_from(number(text)?).map_err(|_| format!("`{text}` is not a length"));
    let range = match (kind, words) {
        (_, ["any"]) => within(family.default_route()),
        (ListKind::Access, ["host", host]) => within(address(host)?.into()),
        (ListKind::Access, [base]) if !base.contains('/') => within(address(base)?.into()),
        (ListKind::Access, [base]) => within(prefix(base)?),
        (ListKind::Prefix, [base]) | (ListKind::Access, [base, "exact-match"]) => {
            prefix(base).map(|base| Range(base, base.prefix_len(), base.prefix_len()))?
        }
        (ListKind::Access, [base, wildcard]) => {
            let mask = wildcard.parse::<std::net::Ipv4Addr>().ok().map(|it| (!it).into());
            let masked = IpNet::with_netmask(
                address(base)?,
                mask.ok_or("only standard access lists are read")?,
            );
            within(masked.map_err(|_| "its wildcard has holes")?.trunc())
        }
        (ListKind::Prefix, [base, "le", max]) => {
            Range(prefix(base)?, prefix(base)?.prefix_len(), length(max)?)
        }
        (ListKind::Prefix, [base, "ge", min]) => {
            Range(prefix(base)?, length(min)?, prefix(base)?.max_prefix_len())
        }
        (ListKind::Prefix, [base, "ge", min, "le", max] | [base, "le", max, "ge", min]) => {
            Range(prefix(base)?, length(min)?, length(max)?)
        }
        _ => return Err("only lists of prefixes are read".into()),
    };
    within(range.0).and(range).ok_or_else(|| "no prefix has these lengths".into())
}

fn verdict(permits: bool) -> Table {
    Table::from_iter([("action".to_owned(), if permits { "permit" } else { "deny" }.into())])
}

impl<'a> Filters<'a> {
    pub fn read(blocks: &'a [Block<'a>], ledger: &Ledger) -> Self {
        let mut filters = Self::default();
        for block in blocks {
            let (line, words) = (block.head, block.head.words());
            let family = if words[0] == "ipv6" { Family::Ipv6 } else { Family::Ipv4 };
            let outcome = match &words[..] {
                ["ip" | "ipv6", "prefix-list", name, rest @ ..] => {
                    filters.list_entry((ListKind::Prefix, family, line.name(name)), rest)
                }
                ["access-list", name, rest @ ..] | ["ipv6", "access-list", name, rest @ ..] => {
                    filters.list_entry((ListKind::Access, family, line.name(name)), rest)
                }
                ["bgp", "as-path", "access-list", name, rest @ ..] => {
                    filters.bgp_entry(("as-path", line.name(name)), rest)
                }
                ["bgp", "community-list", "standard", name, rest @ ..]
                | ["bgp", "community-list", name, rest @ ..]
                    if *name != "expanded" =>
                {
                    filters.bgp_entry(("community", line.name(name)), rest)
                }
                ["route-map", name, action @ ("permit" | "deny"), sequence] => number(sequence)
                    .map(|sequence| {
                        let entry = filters
                            .maps
                            .entry(line.name(name))
                            .or_default()
                            .entry(sequence)
                            .or_default();
                        entry.term.extend(verdict(*action == "permit"));
                        ledger.read(block.body.iter().copied(), |line| entry.read(line));
                    }),
                _ => continue,
            };
            ledger.settle(line, outcome);
        }
        filters
    }

    fn list_entry(&mut self, name: ListName<'a>, words: &[&str]) -> Outcome {
        let list = self.lists.entry(name).or_default();
        let (sequence, words) = match words {
            ["description" | "remark", ..] => return Ok(()),
            ["seq", sequence, rest @ ..] => (number(sequence)?, rest),
            _ => (
                list.last_key_value().map_or(5, |(last, _)| (last / 5 * 5).saturating_add(5)),
                words,
            ),
        };
        let [action @ ("permit" | "deny"), rest @ ..] = words else {
            return Err("it neither permits nor denies".into());
        };
        list.insert(sequence, (*action == "permit", range(name.0, name.1, rest)?));
        Ok(())
    }

    fn bgp_entry(&mut self, name: (&'static str, &'a str), words: &[&str]) -> Outcome {
        let list = self.bgp_lists.entry(name).or_insert(Some(Vec::new()));
        match if let ["seq", _, rest @ ..] = words { rest } else { words } {
            ["permit", items @ ..] if name.0 == "as-path" || items.len() == 1 => {
                list.iter_mut().for_each(|list| list.push(items.join(" ")));
                Ok(())
            }
            _ => {
                *list = None;
                Err("only entries that permit one pattern or one community are read".into())
            }
        }
    }

    /// Runs of entries that all permit, or all deny.
    fn runs(&self, name: ListName<'_>) -> Outcome<Vec<(bool, Vec<Range>)>> {
        let list = self
            .lists
            .iter()
            .find(|(own, _)| **own == name)
            .ok_or(format!("there is no list `{}`", name.2))?
            .1;
        let entries: Vec<_> = list.values().collect();
        Ok(entries
            .chunk_by(|a, b| a.0 == b.0)
            .map(|run| (run[0].0, run.iter().map(|it| it.1).collect()))
            .collect())
    }

    pub fn list_terms(&self, name: ListName<'_>) -> Outcome<Vec<Value>> {
        Ok(render(
            self.runs(name)?.into_iter().map(|(permits, ranges)| (Some(ranges), verdict(permits))),
        ))
    }

    /// What an entry's list denies goes on to the later entries, while a term that matches decides.
    pub fn map_terms(&self, name: &str) -> Outcome<Vec<Value>> {
        let mut later: Vec<Term> = Vec::new();
        for entry in
            self.maps.get(name).ok_or(format!("there is no route map `{name}`"))?.values().rev()
        {
            if entry.has_unknown_lines {
                return Err(format!("route map `{name}` cannot be carried over whole"));
            }
            let mut own = entry.term.clone();
            for &(key, list) in &entry.bgp_lists {
                let items = self.bgp_lists.get(&(key, list)).cloned().flatten();
                set(
                    &mut own,
                    key,
                    items.ok_or(format!(
                        "the list `{list}` is missing, or cannot be carried over"
                    ))?,
                )?;
            }
            own.retain(|key, _| key != "set" || entry.term["action"].as_str() == Some("permit"));
            let mut terms: Vec<Term> =
                entry.list.is_none().then(|| (None, own.clone())).into_iter().collect();
            let mut runs = entry.list.map(|list| self.runs(list)).transpose()?.unwrap_or_default();
            runs.pop_if(|(permits, _)| !*permits);
            for (permits, ranges) in runs {
                if permits {
                    terms.push((Some(ranges), own.clone()));
                    continue;
                }
                for (prefixes, term) in later.iter().chain([&(None, verdict(false))]) {
                    if terms.len() + later.len() > MAX_TERMS
                        || ranges.len() * prefixes.as_ref().map_or(1, Vec::len) > 100 * MAX_TERMS
                    {
                        return Err(format!(
                            "route map `{name}` would take more than {MAX_TERMS} terms"
                        ));
                    }
                    let both = |theirs: &Vec<Range>| {
                        theirs
                            .iter()
                            .flat_map(|a| ranges.iter().filter_map(|b| a.and(*b)))
                            .collect()
                    };
                    let narrowed = prefixes.as_ref().map_or_else(|| ranges.clone(), both);
                    terms.extend((!narrowed.is_empty()).then(|| (Some(narrowed), term.clone())));
                }
            }
            later.splice(..0, terms);
        }
        Ok(render(later))
    }
}

impl<'a> Entry<'a> {
    fn read(&mut self, line: &'a Line<'a>) -> Option<Outcome> {
        let words = line.words();
        let family = if words.get(1) == Some(&"ipv6") { Family::Ipv6 } else { Family::Ipv4 };
        let mut list = |kind, name| match self.list.replace((kind, family, line.name(name))) {
            Some(_) => Err("an entry can match only one list".to_owned()),
            None => Ok(()),
        };
        let outcome = match words[..] {
            ["description", ..] => return None,
            ["match", "ip" | "ipv6", "address", "prefix-list", name] => {
                list(ListKind::Prefix, name)
            }
            ["match", "ip" | "ipv6", "address", name] => list(ListKind::Access, name),
            ["match", key @ ("as-path" | "community"), name] => {
                self.bgp_lists.push((
                    if key == "as-path" { "as-path" } else { "community" },
                    line.name(name),
                ));
                Ok(())
            }
            ["set", "ipv6", "next-hop", "prefer-global"] => Ok(()),
            ["set", "as-path", "prepend", ref numbers @ ..] => {
                let numbers = numbers.iter().map(|it| number(it)).collect::<Outcome<Vec<_>>>();
                numbers.and_then(|it| set(table(&mut self.term, &["set"]), "prepend", it))
            }
            ["set", "community", ref items @ ..] => {
                let (key, items) = match items {
                    ["none"] => ("communities", &[][..]),
                    [added @ .., "additive"] => ("add-communities", added),
                    all => ("communities", all),
                };
                set(table(&mut self.term, &["set"]), key, items.to_vec())
            }
            ["match", key @ ("tag" | "metric" | "local-preference"), value] => {
                number(value).and_then(|it| set(&mut self.term, key, it))
            }
            ["set", key @ ("tag" | "metric" | "distance" | "local-preference"), value]
                if !value.starts_with(['+', '-']) =>
            {
                number(value).and_then(|it| set(table(&mut self.term, &["set"]), key, it))
            }
            _ => Err("routerd's policies have nothing like it".into()),
        };
        self.has_unknown_lines |= outcome.is_err();
        Some(outcome)
    }
}

fn render(terms: impl IntoIterator<Item = Term>) -> Vec<Value> {
    let term = |(ranges, mut term): Term| {
        term.extend(ranges.map(|all| {
            ("prefixes".to_owned(), Vec::from_iter(all.iter().map(Range::to_string)).into())
        }));
        term.into()
    };
    terms.into_iter().map(term).collect()
}
