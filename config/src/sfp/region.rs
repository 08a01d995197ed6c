//! Packets, and sets of them as ranges of their header fields.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::ranges::{Header, Ranges, address_of, literal_of};
use crate::Family;
use crate::problem::{Complaint, suggest};

/// A packet's headers, in the order of [`Header::ALL`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Packet(pub [u128; 6]);

impl Packet {
    pub fn get(&self, header: Header) -> Option<u128> {
        let has_ports = || Ranges::protocols_with_ports().contains(self.0[Header::Proto as usize]);
        (!header.is_port() || has_ports()).then_some(self.0[header as usize])
    }

    /// Like a region, with both addresses and with one value each. What is not given is zero.
    pub fn parse(text: &str) -> Result<Self, Complaint> {
        let (region, mut packet) = (Region::parse(text)?, Self([0; 6]));
        for header in Header::ALL {
            match region.0.get(&header).map(Ranges::parts) {
                Some(&[(first, last)]) if first == last => packet.0[header as usize] = first,
                None if !header.is_address() => {}
                _ => return Err(format!("a flow needs one value for `{}`", header.name()).into()),
            }
        }
        let is_ipv4 = |header: Header| address_of(packet.0[header as usize]).is_ipv4();
        let is_mixed = is_ipv4(Header::Dst) != is_ipv4(Header::Src);
        if is_mixed {
            Err("its addresses are of different families".to_owned().into())
        } else {
            Ok(packet)
        }
    }
}

impl fmt::Display for Packet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let given =
            Header::ALL.into_iter().filter_map(|it| Some((it, self.get(it).filter(|&it| it > 0)?)));
        Region(given.map(|(header, value)| (header, Ranges::between(value, value))).collect())
            .fmt(f)
    }
}

/// The packets whose headers each lie in some ranges. The default has all.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Region(BTreeMap<Header, Ranges>);

impl Region {
    /// Those of its packets that also have a header within these ranges, if there are any.
    pub fn with(mut self, header: Header, ranges: &Ranges) -> Option<Self> {
        let own = self.get(header).and(ranges);
        own.0.first()?;
        if own.0 != [(0, header.max())] {
            self.0.insert(header, own);
        }
        if header.is_port() {
            self.with(Header::Proto, &Ranges::protocols_with_ports())
        } else {
            Some(self)
        }
    }

    pub fn and(&self, other: &Self) -> Option<Self> {
        other
            .0
            .iter()
            .try_fold(self.clone(), |region, (&header, ranges)| region.with(header, ranges))
    }

    pub fn get(&self, header: Header) -> Ranges {
        self.0.get(&header).cloned().unwrap_or_else(|| Ranges::between(0, header.max()))
    }

    /// The headers that it limits, in order.
    pub fn limits(&self) -> impl DoubleEndedIterator<Item = (Header, &Ranges)> {
        self.0.iter().map(|(&header, ranges)| (header, ranges))
    }

    pub fn contains(&self, packet: &Packet) -> bool {
        self.limits()
            .all(|(header, ranges)| packet.get(header).is_some_and(|it| ranges.contains(it)))
    }

    /// As one would write it, with the limits on other headers that [`Self::beyond_destination`] gives.
    pub fn written(destinations: &Ranges, others: &[String]) -> String {
        let is_limited = destinations.0 != [(0, Header::Dst.max())];
        let first = is_limited.then(|| format!("dst={}", destinations.show(Header::Dst)));
        let words = [first.as_slice(), others].concat();
        if words.is_empty() { "all".into() } else { words.join(" ") }
    }

    /// Its other limits, less those that follow from `outer` or from each other.
    pub fn beyond_destination(&self, outer: &Self) -> Vec<String> {
        let has_ports = self.limits().any(|(header, _)| header.is_port());
        let families = [Family::Ipv4, Family::Ipv6].map(Ranges::of_family);
        let is_news = |&(header, ranges): &(Header, &Ranges)| match header {
            Header::Dst => false,
            _ if *ranges == outer.get(header) => false,
            Header::Src => !families.iter().any(|it| {
                *ranges == it.and(&outer.get(header))
                    && it.and(&self.get(Header::Dst)) == self.get(Header::Dst)
            }),
            Header::Proto => !has_ports || *ranges != Ranges::protocols_with_ports(),
            _ => true,
        };
        self.limits()
            .filter(is_news)
            .map(|(header, it)| format!("{}={}", header.name(), it.show(header)))
            .collect()
    }

    /// Reads `all`, or words such as `dst=10.0.0.0/8,192.0.2.1 dst_port=0..1023`.
    pub fn parse(text: &str) -> Result<Self, Complaint> {
        let (text, mut region) = (text.to_lowercase(), Self::default());
        if text.trim().is_empty() {
            return Err(Complaint::new(
                "it is empty",
                "write `all`, or limits such as `dst=192.0.2.0/24 proto=tcp`",
            ));
        }
        for word in text.split_whitespace().filter(|&word| word != "all") {
            let (name, list) = word.split_once('=').ok_or_else(|| {
                Complaint::new(
                    format!("`{word}` is not a header and its values"),
                    "write it like `dst=192.0.2.0/24`, without spaces",
                )
            })?;
            let header = Header::named(name).ok_or_else(|| {
                Complaint::new(
                    format!("unknown header `{name}`"),
                    suggest(name, Header::ALL.map(Header::name)),
                )
            })?;
            let parts = list
                .split(',')
                .map(|item| literal_of(header, item))
                .collect::<Result<Vec<_>, _>>()?;
            let ranges = parts.into_iter().flat_map(|it| it.0).collect();
            region = region
                .with(header, &ranges)
                .ok_or_else(|| format!("with `{word}`, no packet is left"))?;
        }
        Ok(region)
    }
}

impl fmt::Display for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Self::written(
            &self.get(Header::Dst),
            &self.beyond_destination(&Self::default()),
        ))
    }
}
