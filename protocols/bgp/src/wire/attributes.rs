//! Path attributes other than those that carry prefixes, in both directions.

use std::net::Ipv4Addr;

use routerd_config::bgp::{AS_TRANS, AsPath, Community, Segment};
use smallvec::SmallVec;

use super::open::two_octets;
use super::{Dialect, take};
use crate::path::{Extras, Origin, Path};

pub const OPTIONAL: u8 = 0x80;
pub const TRANSITIVE: u8 = 0x40;
const PARTIAL: u8 = 0x20;
pub const LONG: u8 = 0x10;

pub const ORIGIN: u8 = 1;
pub const AS_PATH: u8 = 2;
pub const NEXT_HOP: u8 = 3;
const MED: u8 = 4;
const LOCAL_PREF: u8 = 5;
const ATOMIC_AGGREGATE: u8 = 6;
const AGGREGATOR: u8 = 7;
const COMMUNITIES: u8 = 8;
const ORIGINATOR_ID: u8 = 9;
const CLUSTER_LIST: u8 = 10;
pub const MP_REACH: u8 = 14;
pub const MP_UNREACH: u8 = 15;
const AS4_PATH: u8 = 17;
const AS4_AGGREGATOR: u8 = 18;

const AS_SET: u8 = 1;
const AS_SEQUENCE: u8 = 2;

/// The flags of an attribute that we know.
pub fn category(code: u8) -> Option<u8> {
    match code {
        ORIGIN | AS_PATH | NEXT_HOP | LOCAL_PREF | ATOMIC_AGGREGATE => Some(TRANSITIVE),
        MED | ORIGINATOR_ID | CLUSTER_LIST | MP_REACH | MP_UNREACH => Some(OPTIONAL),
        AGGREGATOR | COMMUNITIES | AS4_PATH | AS4_AGGREGATOR => Some(OPTIONAL | TRANSITIVE),
        _ => None,
    }
}

/// What RFC 7606 §7 does about a malformed attribute.
pub enum Fault {
    Discard,
    Withdraw(&'static str),
}

fn fault(code: u8) -> Fault {
    Fault::Withdraw(match code {
        ORIGIN => "its origin is malformed",
        AS_PATH => "its AS path is malformed",
        NEXT_HOP => "its next hop is malformed",
        MED => "its MED is malformed",
        LOCAL_PREF => "its local preference is malformed",
        COMMUNITIES => "its communities are malformed",
        ORIGINATOR_ID | CLUSTER_LIST => "its originator or cluster list is malformed",
        _ => return Fault::Discard,
    })
}

/// Gathers the attributes of one UPDATE.
pub struct Reader<'a> {
    dialect: Dialect,
    path: Path,
    as4_path: Option<AsPath>,
    extras: Extras,
    as4_aggregator: Option<(u32, Ipv4Addr)>,
    unknown: SmallVec<[(u8, &'a [u8]); 4]>,
}

impl<'a> Reader<'a> {
    pub fn new(dialect: Dialect) -> Self {
        let (as4_path, extras, as4_aggregator, unknown) = Default::default();
        Self {
            dialect,
            path: Path::new(Origin::Incomplete),
            as4_path,
            extras,
            as4_aggregator,
            unknown,
        }
    }

    pub fn add(&mut self, flags: u8, code: u8, value: &'a [u8]) -> Result<(), Fault> {
        let is_internal = matches!(code, LOCAL_PREF | ORIGINATOR_ID | CLUSTER_LIST);
        let is_for_old_speakers = matches!(code, AS4_PATH | AS4_AGGREGATOR);
        if is_internal && self.dialect.is_external
            || is_for_old_speakers && self.dialect.has_four_octets
        {
            return Err(Fault::Discard);
        }
        let Some(category) = category(code) else {
            self.unknown.extend((flags & TRANSITIVE != 0).then_some((code, value)));
            return Ok(());
        };
        let is_right = flags & (OPTIONAL | TRANSITIVE) == category;
        is_right.then(|| self.read(code, value)).flatten().ok_or_else(|| fault(code))
    }

    fn read(&mut self, code: u8, value: &[u8]) -> Option<()> {
        let (path, is_wide) = (&mut self.path, self.dialect.has_four_octets);
        let word = || <[u8; 4]>::try_from(value).ok();
        let words = || match value.as_chunks::<4>() {
            (words @ [_, ..], []) => Some(words.iter().copied()),
            _ => None,
        };
        match code {
            ORIGIN => {
                let &[origin] = value else { return None };
                path.origin =
                    *[Origin::Igp, Origin::Egp, Origin::Incomplete].get(usize::from(origin))?;
            }
            AS_PATH => path.traits.as_path = read_as_path(value, is_wide)?,
            NEXT_HOP => path.next_hop = word()?.into(),
            MED => path.traits.med = Some(u32::from_be_bytes(word()?)),
            LOCAL_PREF => path.traits.local_preference = u32::from_be_bytes(word()?),
            ATOMIC_AGGREGATE => path.is_atomic_aggregate = value.is_empty().then_some(true)?,
            AGGREGATOR => self.extras.aggregator = Some(read_aggregator(value, is_wide)?),
            COMMUNITIES => {
                let mut all: Vec<_> =
                    words()?.map(|it| Community(u32::from_be_bytes(it))).collect();
                all.sort_unstable();
                all.dedup();
                path.traits.communities = all.into();
            }
            ORIGINATOR_ID => path.originator = Some(word()?.into()),
            CLUSTER_LIST => self.extras.clusters = words()?.map(Ipv4Addr::from).collect(),
            AS4_PATH => self.as4_path = Some(read_as_path(value, true)?),
            AS4_AGGREGATOR => self.as4_aggregator = Some(read_aggregator(value, true)?),
            _ => {}
        }
        Some(())
    }

    pub fn finish(mut self) -> Path {
        let mut path = self.path;
        // RFC 6793 §4.2.3: an old speaker that aggregated has outdated the four-octet attributes.
        if self.as4_aggregator.is_none()
            || self.extras.aggregator.is_none_or(|(by, _)| by == AS_TRANS)
        {
            let own = &mut self.extras.aggregator;
            *own = own.and(self.as4_aggregator).or(*own);
            if let Some(whole) = self.as4_path.and_then(|tail| spliced(&path.traits.as_path, &tail))
            {
                path.traits.as_path = whole;
            }
        }
        self.unknown.sort_unstable();
        let mut unknown = Vec::new();
        for (code, value) in self.unknown {
            write_with(&mut unknown, OPTIONAL | TRANSITIVE | PARTIAL, code, value);
        }
        path.edit_extras(|it| *it = Extras { unknown: unknown.into(), ..self.extras });
        path
    }
}

fn take_number(bytes: &mut &[u8], is_wide: bool) -> Option<u32> {
    let number = match is_wide {
        true => u32::from_be_bytes(take(bytes)?),
        false => u16::from_be_bytes(take(bytes)?).into(),
    };
    // RFC 7607.
    (number != 0).then_some(number)
}

fn read_aggregator(mut value: &[u8], is_wide: bool) -> Option<(u32, Ipv4Addr)> {
    Some((take_number(&mut value, is_wide)?, <[u8; 4]>::try_from(value).ok()?.into()))
}

/// We are in no confederation, so its segments are malformed too.
fn read_as_path(mut value: &[u8], is_wide: bool) -> Option<AsPath> {
    let (mut numbers, mut segments) = (SmallVec::<[u32; 32]>::new(), SmallVec::<[_; 4]>::new());
    while !value.is_empty() {
        let [kind @ (AS_SET | AS_SEQUENCE), count @ 1..=255] = take(&mut value)? else {
            return None;
        };
        let start = numbers.len();
        for _ in 0..count {
            numbers.push(take_number(&mut value, is_wide)?);
        }
        segments.push((kind == AS_SET, start..numbers.len()));
    }
    Some(
        segments
            .into_iter()
            .map(|(is_set, range)| Segment { is_set, numbers: &numbers[range] })
            .collect(),
    )
}

/// `path` with `tail` in place of its end.
fn spliced(path: &AsPath, tail: &AsPath) -> Option<AsPath> {
    let mut left = path.length().checked_sub(tail.length())?;
    let head = path.segments().map_while(|Segment { is_set, numbers }| {
        let count = if is_set { numbers.len() } else { numbers.len().min(left) };
        left = left.checked_sub(if is_set { 1 } else { count.max(1) })?;
        Some(Segment { is_set, numbers: &numbers[..count] })
    });
    Some(head.chain(tail.segments()).collect())
}

/// All but an IPv6 next hop, which goes with the prefixes.
pub fn write_all(
    out: &mut Vec<u8>,
    path: &Path,
    Dialect { is_external, has_four_octets }: Dialect,
) {
    let traits = &path.traits;
    write(out, ORIGIN, &[path.origin as u8]);
    write(out, AS_PATH, &encode_as_path(&traits.as_path, has_four_octets));
    if let std::net::IpAddr::V4(next_hop) = path.next_hop {
        write(out, NEXT_HOP, &next_hop.octets());
    }
    if let Some(med) = traits.med {
        write(out, MED, &med.to_be_bytes());
    }
    if !is_external {
        write(out, LOCAL_PREF, &traits.local_preference.to_be_bytes());
    }
    if path.is_atomic_aggregate {
        write(out, ATOMIC_AGGREGATE, &[]);
    }
    if let Some(aggregator) = path.extras().aggregator {
        write(out, AGGREGATOR, &encode_aggregator(aggregator, has_four_octets));
    }
    write_words(out, COMMUNITIES, traits.communities.iter().map(|it| it.0));
    write_words(out, ORIGINATOR_ID, path.originator.iter().map(|it| it.to_bits()));
    write_words(out, CLUSTER_LIST, path.extras().clusters.iter().map(|it| it.to_bits()));
    let is_lost = |number: u32| !has_four_octets && number > u16::MAX.into();
    if traits.as_path.segments().flat_map(|it| it.numbers).any(|&number| is_lost(number)) {
        write(out, AS4_PATH, &encode_as_path(&traits.as_path, true));
    }
    if let Some(aggregator) = path.extras().aggregator.filter(|&(by, _)| is_lost(by)) {
        write(out, AS4_AGGREGATOR, &encode_aggregator(aggregator, true));
    }
    out.extend(&path.extras().unknown);
}

type Bytes = SmallVec<[u8; 64]>;

fn put_number(out: &mut Bytes, number: u32, is_wide: bool) {
    if is_wide { out.extend(number.to_be_bytes()) } else { out.extend(two_octets(number)) }
}

fn encode_aggregator((by, address): (u32, Ipv4Addr), is_wide: bool) -> Bytes {
    let mut out = Bytes::new();
    put_number(&mut out, by, is_wide);
    out.extend(address.octets());
    out
}

fn encode_as_path(path: &AsPath, is_wide: bool) -> Bytes {
    let mut out = Bytes::new();
    for Segment { is_set, numbers } in path.segments() {
        for part in numbers.chunks(u8::MAX.into()) {
            out.extend([if is_set { AS_SET } else { AS_SEQUENCE }, part.len() as u8]);
            part.iter().for_each(|&number| put_number(&mut out, number, is_wide));
        }
    }
    out
}

fn write_words(out: &mut Vec<u8>, code: u8, words: impl Iterator<Item = u32>) {
    let value: Bytes = words.flat_map(u32::to_be_bytes).collect();
    if !value.is_empty() {
        write(out, code, &value);
    }
}

fn write(out: &mut Vec<u8>, code: u8, value: &[u8]) {
    write_with(out, category(code).unwrap_or_default(), code, value);
}

fn write_with(out: &mut Vec<u8>, flags: u8, code: u8, value: &[u8]) {
    match (value.len() as u16).to_be_bytes() {
        [0, length] => out.extend([flags, code, length]),
        [high, low] => out.extend([flags | LONG, code, high, low]),
    }
    out.extend(value);
}
