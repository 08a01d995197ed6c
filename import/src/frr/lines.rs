//! FRR's lines and blocks, and a record of what became of each.

use std::cell::RefCell;
use std::collections::BTreeMap;

use super::Outcome;
use crate::LeftOut;

/// The lines that start a block.
const HEADINGS: &[&str] = &[
    "interface",
    "router",
    "route-map",
    "key chain",
    "line vty",
    "vrf",
    "bfd",
    "mpls ldp",
    "segment-routing",
    "pbr-map",
    "nexthop-group",
    "rpki",
];
/// The lines that end one without a word.
const GLOBALS: &[&str] = &[
    "ip route",
    "ipv6 route",
    "ip prefix-list",
    "ipv6 prefix-list",
    "access-list",
    "ipv6 access-list",
    "bgp as-path",
    "bgp community-list",
    "ip router-id",
    "router-id",
    "ip nht",
    "ipv6 nht",
    "ip protocol",
    "ipv6 protocol",
    "no ip forwarding",
    "no ipv6 forwarding",
];
/// The lines that concern only FRR itself.
const HARMLESS: &[&str] = &[
    "frr",
    "hostname",
    "domainname",
    "log",
    "no log",
    "debug",
    "service",
    "no service",
    "password",
    "enable password",
    "banner",
    "line vty",
    "exec-timeout",
    "description",
    "log-adjacency-changes",
    "ip forwarding",
    "ipv6 forwarding",
    "link-detect",
    "no shutdown",
    "building",
    "current",
];
/// What follows one of these is not shown.
const SECRETS: &[&str] =
    &["password", "authentication-key", "md5", "string", "key-string", "secret"];

pub(super) struct Line<'a> {
    /// Its file's place, and its number there.
    place: (usize, usize),
    /// As written, for names and keys.
    written: Vec<&'a str>,
    lowercase: Vec<String>,
}

/// A heading with its lines, or a line by itself.
pub(super) struct Block<'a> {
    pub head: &'a Line<'a>,
    pub body: Vec<&'a Line<'a>>,
}

#[derive(Default)]
pub(super) struct Ledger(RefCell<BTreeMap<(usize, usize), Outcome>>);

impl<'a> Line<'a> {
    /// In lower case, for matching.
    pub fn words(&self) -> Vec<&str> {
        self.lowercase.iter().map(String::as_str).collect()
    }

    /// A word of [`Self::words`] as it was written.
    pub fn name(&self, word: &str) -> &'a str {
        let place = self.lowercase.iter().position(|own| std::ptr::eq(own.as_str(), word));
        place.map_or("", |place| self.written[place])
    }

    fn starts(&self, phrases: &[&str]) -> bool {
        phrases.iter().any(|phrase| {
            phrase.split(' ').eq(self.words().into_iter().take(phrase.split(' ').count()))
        })
    }

    fn shown(&self) -> String {
        let end = self
            .lowercase
            .iter()
            .position(|word| SECRETS.contains(&word.as_str()))
            .map(|it| it + 1);
        let (open, secret) = self.written.split_at(end.unwrap_or(self.written.len()));
        let words = open.iter().copied().chain(secret.first().map(|_| "********"));
        Vec::from_iter(words)
            .join(" ")
            .chars()
            .take(200)
            .map(|c| if c.is_control() { '\u{fffd}' } else { c })
            .collect()
    }
}

pub(super) fn split(files: &[(String, String)]) -> Vec<Line<'_>> {
    let numbered = files.iter().enumerate().flat_map(|(file, (_, text))| {
        text.lines().zip(1..).map(move |(text, line)| ((file, line), text))
    });
    let lines = numbered.map(|(place, text)| {
        let written: Vec<&str> = text.split_whitespace().collect();
        Line { place, lowercase: written.iter().map(|word| word.to_lowercase()).collect(), written }
    });
    lines
        .filter(|line| line.written.first().is_some_and(|first| !first.starts_with(['!', '#'])))
        .collect()
}

/// FRR goes by what a line says, not by how far it is indented.
pub(super) fn blocks<'a>(lines: &'a [Line<'a>]) -> Vec<Block<'a>> {
    let (mut blocks, mut is_open) = (Vec::<Block<'a>>::new(), false);
    for line in lines {
        let open = blocks.last_mut().filter(|block| is_open && block.head.place.0 == line.place.0);
        match open {
            // `exit` also ends one key of a chain.
            Some(block)
                if block.head.starts(&["key chain"])
                    && line.starts(&["key", "exit"])
                    && !line.starts(HEADINGS) =>
            {
                block.body.extend(line.starts(&["key"]).then_some(line))
            }
            _ if line.starts(&["exit", "exit-vrf", "end", "quit"]) => is_open = false,
            Some(block)
                if !line.starts(HEADINGS)
                    && (!line.starts(GLOBALS)
                        || block.head.starts(&["vrf"])
                        || line.starts(&["router-id"]) && block.head.starts(&["router"])) =>
            {
                block.body.push(line)
            }
            _ => {
                is_open = line.starts(HEADINGS);
                blocks.push(Block { head: line, body: Vec::new() });
            }
        }
    }
    blocks
}

impl Ledger {
    /// A line that fails anywhere has failed.
    pub fn settle(&self, line: &Line<'_>, outcome: Outcome) {
        let mut lines = self.0.borrow_mut();
        let known = lines.entry(line.place).or_insert(Ok(()));
        *known = known.clone().and(outcome);
    }

    /// `read` gives `None` for a line that it does not know.
    pub fn read<'l>(
        &self,
        lines: impl IntoIterator<Item = &'l Line<'l>>,
        mut read: impl FnMut(&'l Line<'l>) -> Option<Outcome>,
    ) {
        for line in lines {
            read(line).into_iter().for_each(|outcome| self.settle(line, outcome));
        }
    }

    pub fn left_out(&self, files: &[(String, String)], blocks: &[Block<'_>]) -> Vec<LeftOut> {
        let settled = self.0.borrow();
        let each = blocks.iter().flat_map(|block| {
            [block.head]
                .into_iter()
                .chain(block.body.iter().copied())
                .map(move |line| (block, line))
        });
        let left = each.filter_map(|(block, line)| {
            let (affects_routing, reason) = match settled.get(&line.place) {
                Some(outcome) => (true, outcome.clone().err()?),
                None if line.starts(HARMLESS) || block.head.starts(&["line vty"]) => {
                    (false, "it has no bearing on routes".into())
                }
                None if line.starts(&["no ipv6 forwarding"]) => {
                    (false, "routerd leaves forwarding to sysctl".into())
                }
                None if line.place != block.head.place
                    && !settled.contains_key(&block.head.place) =>
                {
                    (true, "its block is left out".into())
                }
                None => (true, "routerd has nothing like it".into()),
            };
            let (file, number) = line.place;
            Some(LeftOut {
                file: files[file].0.clone(),
                line: number,
                text: line.shown(),
                reason,
                affects_routing,
            })
        });
        left.collect()
    }
}
