//! The data that a program's `route` and `federate` depend on: the RIBout, and the peers' answers.

use std::collections::BTreeMap;

use ipnet::IpNet;
use routerd_config::Family;
use routerd_config::sfp::{Header, Ranges};
use routerd_flows::space::{Map, TooComplex};
use routerd_ribmgr::{Export, RibOut};

use crate::work::Work;
use crate::{Answer, Label};

/// Of domains that a packet passes.
pub const MAX_PATH: usize = 32;
const MAX_OFFERS: usize = 100_000;

/// For each prefix, the peer that carries all of it, and the most domains that it then passes.
pub type Offers<'a> = BTreeMap<IpNet, (&'a str, u32)>;

pub struct Knowledge<'a> {
    pub domain: &'a str,
    /// By peer, the answers to our subscriptions.
    pub heard: BTreeMap<&'a str, Vec<&'a Answer>>,
    /// What routing does with packets. Its paths leave our own domain out, as those of `heard` do.
    pub routes: &'a Answer,
}

impl<'a> Knowledge<'a> {
    /// The shortest path through one of some peers, and of those the first by name.
    pub fn best(&self, work: &mut Work, is_eligible: impl Fn(&str) -> bool) -> Map {
        let mut best = Map::NONE;
        for (peer, answers) in self.heard.iter().filter(|(peer, _)| is_eligible(peer)) {
            let is_sound = |path: &[String]| {
                path.first().is_some_and(|it| it == peer) && path.iter().all(|it| it != self.domain)
            };
            for answer in answers {
                let map = work.load(answer, |label| match label {
                    Label::Transmit(path) if is_sound(path) && path.len() < MAX_PATH => {
                        label.clone()
                    }
                    _ => Label::Drop,
                });
                let Work { space, labels } = work;
                let merit = |number: &u32| match labels.get(*number) {
                    Label::Transmit(path) => (path.len(), &path[..]),
                    _ => (usize::MAX, &[][..]),
                };
                best =
                    space.combine(best, map, |one, other| std::cmp::min_by_key(one, other, merit));
            }
        }
        best
    }

    /// The destinations that a peer carries whatever their packets' other headers. No two overlap.
    pub fn offers(
        &self,
        has_next_hop: impl Fn(&str, Family) -> bool,
    ) -> Result<Offers<'a>, TooComplex> {
        let (mut work, peers) = (Work::new(), Vec::from_iter(self.heard.keys().copied()));
        let (real, mut best) = (work.real_packets(), Map::NONE);
        for (number, &peer) in (0..).zip(&peers) {
            let carried = self.best(&mut work, |it| it == peer);
            let lengths =
                work.space.combine(real, carried, |is_real, label| match work.labels.get(label) {
                    Label::Transmit(path) => is_real * path.len() as u32,
                    _ => is_real * MAX_PATH as u32,
                });
            let (mut longest, mut whole) = (BTreeMap::new(), Vec::new());
            for ((first, last), rest) in work.ranges(lengths, Header::Dst) {
                let values = || {
                    work.space
                        .examples(rest)
                        .into_iter()
                        .map(|(length, _)| length)
                        .max()
                        .unwrap_or(0)
                };
                let length = *longest.entry(rest).or_insert_with(values);
                let family = if Ranges::of_family(Family::Ipv4).contains(first) {
                    Family::Ipv4
                } else {
                    Family::Ipv6
                };
                if (1..MAX_PATH as u32).contains(&length) && has_next_hop(peer, family) {
                    whole.push(((first, last), Map::constant(length << 16 | number)));
                }
            }
            let whole = work.of_ranges(Header::Dst, whole.into_iter());
            best = work.space.combine(best, whole, |one, other| {
                if one == 0 || other == 0 { one | other } else { one.min(other) }
            });
        }
        let mut offers = Offers::new();
        for ((first, last), map) in work.ranges(best, Header::Dst) {
            let Some(value @ 1..) = map.value() else { continue };
            let offer = (peers[(value & 0xffff) as usize], value >> 16);
            for family in [Family::Ipv4, Family::Ipv6] {
                let (all, own) = (
                    Ranges::of_family(family),
                    Ranges::between(first, last).and(&Ranges::of_family(family)),
                );
                let prefixes = if own == all {
                    vec![family.default_route()]
                } else {
                    own.prefixes().collect()
                };
                offers.extend(prefixes.into_iter().map(|prefix| (prefix, offer)));
            }
            if offers.len() > MAX_OFFERS {
                return Err(TooComplex);
            }
        }
        work.space.check().map(|()| offers)
    }

    /// What the longest match in the RIBout does with each packet.
    pub fn routes(&self, rib_out: &RibOut, offers: &Offers<'_>) -> Result<Answer, TooComplex> {
        const LOST: u32 = 1;
        const LOCAL: u32 = 2;
        let (mut work, peers) = (Work::new(), Vec::from_iter(self.heard.keys().copied()));
        let mut by_length = BTreeMap::<_, Vec<_>>::new();
        for (prefix, export) in rib_out.after(None) {
            let peer = offers.get(&prefix).and_then(|(peer, _)| peers.binary_search(peer).ok());
            let code = if *export == Export::Own {
                peer.map_or(LOST, |it| LOCAL + 1 + it as u32)
            } else {
                LOCAL
            };
            let ranges =
                by_length.entry((prefix.prefix_len(), prefix.addr().is_ipv4())).or_default();
            ranges.extend(
                Ranges::of_prefix(prefix).parts().iter().map(|&range| (range, Map::constant(code))),
            );
        }
        let layers = Vec::from_iter(
            by_length.into_values().rev().map(|it| work.of_ranges(Header::Dst, it.into_iter())),
        );
        let (codes, local) =
            (work.space.first_of(&layers), work.labels.number(Label::Transmit(Vec::new())));
        let mut maps = vec![work.relabel(codes, |code| if code == LOCAL { local } else { 0 })];
        for (code, peer) in (LOCAL + 1..).zip(peers) {
            let (theirs, carried) = (
                work.relabel(codes, |it| u32::from(it == code)),
                self.best(&mut work, |it| it == peer),
            );
            maps.push(work.space.within(theirs, carried));
        }
        let map = work.space.first_of(&maps);
        work.save(map)
    }
}
