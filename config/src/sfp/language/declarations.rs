//! Tables, links, hosts and peers.

use std::ops::RangeInclusive;

use super::tokens::{Cursor, Line, Parsed, Token};
use super::{Parser, refuse_reserved};
use crate::problem::{Complaint, suggest};
use crate::sfp::{Exit, Header, Link, Lookup, Ranges, Value, ranges};

const MAX_PORT: u64 = 0xffff_ff00;
const MAX_CAPACITY: u64 = 1_000_000_000_000;
/// Of links, and of hosts and peers.
const MAX_PARTS: usize = 4096;

pub fn number(cursor: &mut Cursor<'_, '_>, range: RangeInclusive<u64>) -> Parsed<u64> {
    let token = cursor.word("a number")?;
    let number = token.text.parse().ok().filter(|number| range.contains(number));
    number.map_or_else(
        || token.reject(format!("expected a number from {} to {}", range.start(), range.end())),
        Ok,
    )
}

/// The narrowest first.
pub fn sorted(mut rows: Vec<(Token<'_>, Ranges, Value)>) -> Parsed<Vec<(Ranges, Value)>> {
    let span = |keys: &Ranges| {
        keys.parts()
            .first()
            .zip(keys.parts().last())
            .map_or((0, 0), |(first, last)| (last.1 - first.0, first.0))
    };
    rows.sort_by_key(|(_, keys, _)| span(keys));
    let overlap = |pair: &&[(Token<'_>, Ranges, Value)]| {
        span(&pair[0].1).0 == span(&pair[1].1).0 && !pair[0].1.and(&pair[1].1).parts().is_empty()
    };
    match rows.windows(2).find(overlap) {
        Some(pair) => pair[1]
            .0
            .reject(format!("it overlaps `{}`, and neither is the narrower", pair[0].0.text)),
        None => Ok(rows.into_iter().map(|(_, keys, value)| (keys, value)).collect()),
    }
}

fn unknown_option<T>(token: Token<'_>, known: &[&str]) -> Parsed<T> {
    let help = suggest(token.text, known.iter().copied());
    token.reject(Complaint::new(format!("unknown option `{}`", token.text), help))
}

impl<'a> Parser<'a> {
    pub(super) fn table(&mut self, name: Token<'a>, lines: &[Line<'a>]) -> Parsed<()> {
        refuse_reserved(name)?;
        let (mut rows, mut default, mut kind) = (Vec::new(), None, None);
        for line in lines {
            let mut cursor = line.cursor();
            let keys = if cursor.eat("default") {
                Vec::new()
            } else {
                cursor.list(|it| it.word("a key"))?
            };
            cursor.expect("->")?;
            let value = self.constant(cursor.word("a number or a name")?)?;
            cursor.end()?;
            if keys.is_empty() && default.replace(value).is_some() {
                return line.first().reject("the table has a default already".to_owned());
            }
            for key in keys {
                let (ranges, is_address) = self.keys(key)?;
                if *kind.get_or_insert(is_address) != is_address {
                    return key.reject("a table's keys are all addresses, or none is".to_owned());
                }
                rows.push((key, ranges, Some(value)));
            }
        }
        if self.tables.insert(name.text, (self.program.tables.len(), kind)).is_some() {
            return name.reject(format!("there is a table `{}` already", name.text));
        }
        self.program.tables.push(Lookup { rows: sorted(rows)?, default });
        Ok(())
    }

    fn keys(&mut self, token: Token<'a>) -> Parsed<(Ranges, bool)> {
        match token.is_name() && !ranges::is_protocol(token.text) || token.text.starts_with('"') {
            true => {
                self.declare(token).map(|name| (Ranges::between(name.into(), name.into()), false))
            }
            false => token.check(ranges::literal(token.text)),
        }
    }

    pub(super) fn constant(&mut self, token: Token<'a>) -> Parsed<u64> {
        match self.keys(token)? {
            (ranges, false) if let &[(first, last)] = ranges.parts() && first == last => Ok(first as u64),
            _ => token.reject(format!("`{}` is not one number or name; only `src` and `dst` can be compared with addresses", token.text)),
        }
    }

    fn port(&mut self, cursor: &mut Cursor<'_, 'a>) -> Parsed<(usize, u32)> {
        let token = cursor.word("a switch and a port")?;
        let parts = token
            .text
            .split_once(':')
            .and_then(|(name, port)| Some((name, port.parse::<u32>().ok()?)));
        let Some((name, port)) = parts
            .filter(|(name, port)| !name.is_empty() && (1..=MAX_PORT).contains(&(*port).into()))
        else {
            return token.reject(Complaint::new(
                format!("`{}` is not a port", token.text),
                "write it like `s1:2`",
            ));
        };
        let switch = *self.switches.entry(name).or_insert_with(|| {
            self.program.switches.push(name.to_owned());
            self.program.switches.len() - 1
        });
        if self.program.links.len().max(self.program.exits.len()) == MAX_PARTS {
            return token.reject(format!(
                "a policy has at most {MAX_PARTS} links, and as many hosts and peers"
            ));
        }
        match self.ports.insert((switch, port)) {
            true => Ok((switch, port)),
            false => token.reject(format!("something else is on `{}`", token.text)),
        }
    }

    pub(super) fn link(&mut self, cursor: &mut Cursor<'_, 'a>) -> Parsed<()> {
        let ends = [self.port(cursor)?, self.port(cursor)?];
        let mut link = Link { ends, weight: 1, capacity: None, classes: Vec::new() };
        while !cursor.is_at_end() {
            let option = cursor.word("an option")?;
            match option.text {
                "weight" => link.weight = number(cursor, 1..=1_000_000)? as u32,
                "capacity" => link.capacity = Some(number(cursor, 0..=MAX_CAPACITY)?),
                "only" => {
                    link.classes = cursor.list(|it| self.constant(it.word("a class")?).map(Some))?
                }
                _ => return unknown_option(option, &["weight", "capacity", "only"]),
            }
        }
        self.program.links.push(link);
        Ok(())
    }

    pub(super) fn exit(&mut self, cursor: &mut Cursor<'_, 'a>, is_peer: bool) -> Parsed<()> {
        let token = cursor.name("a name")?;
        let name = self.declare(token)?;
        if self.program.exits.iter().any(|exit| exit.name == name) {
            return token.reject(format!("there is a host or peer `{}` already", token.text));
        }
        cursor.expect("at")?;
        let (switch, port) = self.port(cursor)?;
        let mut exit = Exit { name, is_peer, switch, port, mac: None, capacity: None };
        while !cursor.is_at_end() {
            let option = cursor.word("an option")?;
            match option.text {
                "mac" => exit.mac = Some(mac(cursor.word("a MAC address")?)?),
                "capacity" => exit.capacity = Some(number(cursor, 0..=MAX_CAPACITY)?),
                "prefixes" if !is_peer => {
                    for prefix in cursor.list(|it| it.word("a prefix"))? {
                        self.prefixes.push((
                            prefix,
                            prefix.check(ranges::literal_of(Header::Dst, prefix.text))?,
                            Some(name),
                        ));
                    }
                }
                _ => {
                    return unknown_option(
                        option,
                        &["mac", "capacity", "prefixes"][..3 - usize::from(is_peer)],
                    );
                }
            }
        }
        self.program.exits.push(exit);
        Ok(())
    }
}

fn mac(token: Token<'_>) -> Parsed<u64> {
    let octets = Vec::from_iter(
        token
            .text
            .split(':')
            .map(|part| u8::from_str_radix(part, 16).ok().filter(|_| part.len() == 2)),
    );
    let number =
        octets.iter().try_fold(0, |number: u64, octet| Some(number << 8 | u64::from((*octet)?)));
    number
        .filter(|_| octets.len() == 6)
        .map_or_else(|| token.reject(format!("`{}` is not a MAC address", token.text)), Ok)
}
