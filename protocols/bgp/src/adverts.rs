//! What one neighbour has been told, and what it has yet to be.
//!
//! Only prefixes are queued. Their routes are read when the connection has room, so changes
//! coalesce and a slow neighbour costs bounded memory.

use std::net::IpAddr;
use std::rc::Rc;

use ipnet::IpNet;
use routerd_config::bgp::Neighbor;
use routerd_config::{Family, Source};
use routerd_ribmgr::{Export, PrefixMap, PrefixQueue, RibOut};
use rustc_hash::FxHashMap;

use crate::path::Paths;
use crate::peer::Session;
use crate::table::Table;
use crate::wire::{self, Announcement};
use crate::{Advert, Path, Rules, Speaker};

/// Prefixes that are looked at before timers and other neighbours get their turn.
const BATCH: usize = 8192;

#[derive(Default)]
pub struct Adverts {
    pub told: PrefixMap<Rc<Path>>,
    pub queued: PrefixQueue,
    /// By family: all is to be looked at once the queue is empty, and whether to repeat it.
    pub review: [Option<Review>; 2],
    /// Prefixes to send even if nothing has changed.
    repeated: PrefixQueue,
    pub has_ended_rib: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Review {
    Changes,
    Everything,
}

/// What an instance's advertisements follow from.
pub struct Sources<'a> {
    pub rules: Rules<'a>,
    pub table: &'a Table,
    pub rib_out: &'a RibOut,
}

impl<'a> Sources<'a> {
    /// P2: the active route, or with `advertise = "best"` the best one if none is redistributed.
    pub fn route(
        &self,
        prefix: IpNet,
        share: impl FnOnce(Path) -> Rc<Path>,
    ) -> Option<(Rc<Path>, &'a Source, Option<&'a Speaker>)> {
        match self.rib_out.get(prefix) {
            Some(Export::Redistributed { source, metric, tag, .. }) => {
                Some((share(self.rules.originate(prefix, source, *metric, *tag)), source, None))
            }
            None if !self.rules.config.advertises_best => None,
            Some(Export::Own) | None => {
                let (from, path, _) = self.table.chosen(prefix).find(|&(.., is_best)| is_best)?;
                Some((path.clone(), self.rules.name, Some(from)))
            }
        }
    }
}

/// The prefixes that go out with one set of attributes.
struct Group {
    /// Keeps the address that the group is found by from being used again.
    _route: Rc<Path>,
    outcome: Result<(Rc<Path>, Announcement), &'static str>,
    prefixes: Vec<IpNet>,
}

impl Adverts {
    pub fn review_all(&mut self) {
        self.review = self.review.map(|it| it.max(Some(Review::Changes)));
    }

    pub fn is_drained(&self) -> bool {
        self.queued.is_empty() && self.repeated.is_empty() && self.review == [None; 2]
    }

    fn start_reviews(&mut self, sources: &Sources<'_>, exports: bool) {
        if self.review == [None; 2] || !self.repeated.is_empty() {
            return;
        }
        let review = std::mem::take(&mut self.review);
        let of = |prefix: &IpNet| review[Family::of(prefix.addr()) as usize];
        self.repeated.extend(self.told.keys().filter(|it| of(it) == Some(Review::Everything)));
        self.queued.extend(self.told.keys().filter(|it| of(it).is_some()));
        if exports {
            let active = sources.rib_out.after(None).map(|(prefix, _)| prefix);
            let all = sources.table.routes.after(None).map(|(prefix, _)| prefix);
            let best = all.take_while(|_| sources.rules.config.advertises_best);
            self.queued.extend(active.chain(best).filter(|it| of(it).is_some()));
        }
    }
}

impl Session {
    /// Writes a batch of UPDATEs. Returns how many, and why a route could not go, if one could not.
    pub fn write_updates(
        &mut self,
        neighbor: &Neighbor,
        sources: &Sources<'_>,
        paths: &mut Paths,
        out: &mut Vec<u8>,
    ) -> (u64, Option<&'static str>) {
        let (rules, adverts) = (sources.rules, &mut self.adverts);
        adverts.start_reviews(sources, neighbor.exports());
        let repeated = adverts.repeated.take(BATCH);
        let is_repeat = !repeated.is_empty();
        let (mut groups, mut places) = (Vec::<Group>::new(), FxHashMap::default());
        let (mut withdrawn, mut problem) = ([Vec::new(), Vec::new()], None);
        for prefix in if is_repeat { repeated } else { adverts.queued.take(BATCH) } {
            let family = Family::of(prefix.addr());
            let route = self
                .families
                .contains(&family)
                .then(|| sources.route(prefix, |it| paths.share(it)));
            let place = route.flatten().and_then(|(path, source, from)| {
                let advert = Advert { path: &path, source, from };
                let term = rules.release((self.speaker.address, neighbor), prefix, advert).ok()?;
                let key = (Rc::as_ptr(&path), from.map(|it| it.address), term.number(), family);
                Some(*places.entry(key).or_insert_with(|| {
                    let own_address: Option<IpAddr> = self.own_addresses[family as usize];
                    let exported = rules.exported(neighbor, own_address, advert, term);
                    let outcome = exported.ok_or(no_address(family)).and_then(|path| {
                        let announcement = Announcement::new(&path, self.dialect);
                        Ok((
                            paths.share(path),
                            announcement.ok_or("a route's attributes do not fit in a message")?,
                        ))
                    });
                    groups.push(Group { _route: path.clone(), outcome, prefixes: Vec::new() });
                    groups.len() - 1
                }))
            });
            match place.map(|place| &mut groups[place]) {
                Some(Group { outcome: Ok((path, _)), prefixes, .. }) => {
                    let old = adverts.told.insert(prefix, path.clone());
                    prefixes.extend((is_repeat || old.as_ref() != Some(path)).then_some(prefix));
                }
                refused => {
                    problem = refused.and_then(|it| it.outcome.as_ref().err().copied()).or(problem);
                    withdrawn[family as usize].extend(adverts.told.remove(&prefix).map(|_| prefix));
                }
            }
        }
        let mut count = 0;
        for Group { outcome, prefixes, .. } in &groups {
            count +=
                outcome.as_ref().map_or(0, |(_, announcement)| announcement.write(out, prefixes));
        }
        for &family in &self.families {
            count += wire::withdraw(out, family, &withdrawn[family as usize]);
        }
        if adverts.is_drained() && !std::mem::replace(&mut adverts.has_ended_rib, true) {
            count += self.families.iter().map(|&family| wire::end_of_rib(out, family)).sum::<u64>();
        }
        (count, problem)
    }
}

fn no_address(family: Family) -> &'static str {
    match family {
        Family::Ipv4 => "we have no IPv4 address to give as a next hop",
        Family::Ipv6 => "we have no IPv6 address to give as a next hop",
    }
}
