//! Our own LSAs (RFC 2328 §12.4).
//!
//! Whatever may have changed an LSA only marks it for review. The review compares what the
//! database holds with what the LSA should say now, and originates, flushes or does nothing.

mod content;
mod ids;
mod summaries;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ipnet::{IpNet, Ipv4Net};
use routerd_config::ospf::{AreaId, BACKBONE};
use routerd_ribmgr::Time;

use self::ids::Ids;
use self::summaries::Summaries;
use crate::Ospf;
use crate::database::{Arrival, Entry, Key};
use crate::wire::OPTION_E;
use crate::wire::lsa::{FIRST_SEQUENCE, Header, Kind, MAX_SEQUENCE, REFRESH_AGE};

/// Of an LSA over its flush: more than a link reorders packets by.
const HEAD_START: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Origin {
    to_review: BTreeSet<Key>,
    /// Those that changed again within MinLSInterval, and when it ends.
    deferred: BTreeSet<(Time, Key)>,
    externals: Ids,
    summaries: BTreeMap<AreaId, Summaries>,
}

impl Origin {
    pub fn review(&mut self, key: Key) {
        self.to_review.insert(key);
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deferred.first().map(|(due, _)| *due)
    }
}

impl Ospf {
    /// Reviews our router- and network-LSAs, and the routes that start at our links.
    pub(crate) fn note_topology_change(&mut self, now: Time) {
        let own_id = self.config.router_id;
        for &area in self.config.areas.keys() {
            self.origin.review(Key::new(area, Kind::Router, own_id, own_id));
            let networks = self.database.range(Key::all(area, Kind::Network..=Kind::Network));
            self.origin
                .to_review
                .extend(networks.map(|(key, _)| key).filter(|key| key.router() == own_id));
        }
        for link in self.links.values().filter(|link| link.is_designated()) {
            self.origin.review(Key::new(link.area(), Kind::Network, link.id.address, own_id));
        }
        self.routing.schedule(now, &self.config);
    }

    pub(crate) fn review_external(&mut self, prefix: Ipv4Net) {
        let (is_wanted, own_id) = (self.external(prefix).is_some(), self.config.router_id);
        self.origin.externals.update(prefix, is_wanted, &mut |id| {
            self.origin.to_review.insert(Key::new(BACKBONE, Kind::External, id, own_id));
        });
    }

    pub(crate) fn review_all_externals(&mut self) {
        let exported = self.rib_out.after(None).filter_map(|(prefix, _)| match prefix {
            IpNet::V4(prefix) => Some(prefix),
            IpNet::V6(_) => None,
        });
        let all: BTreeSet<Ipv4Net> =
            exported.chain(self.origin.externals.prefixes()).chain([Ipv4Net::default()]).collect();
        all.into_iter().for_each(|prefix| self.review_external(prefix));
    }

    /// Carries out the reviews that are due, and tells whether there were any.
    pub(crate) fn originate(&mut self, now: Time) -> bool {
        while let Some(&(_, key)) = self.origin.deferred.first().filter(|(due, _)| *due <= now) {
            self.origin.deferred.pop_first();
            self.origin.review(key);
        }
        let any = !self.origin.to_review.is_empty();
        while let Some(key) = self.origin.to_review.pop_first() {
            match self.content(now, key) {
                Some(body) => self.assert(now, key, body),
                None => self.retract(now, key),
            }
        }
        any
    }

    /// A neighbour acknowledges and forgets the flush of an LSA that it lacks (§13 step 4). If the
    /// LSA itself came after that, nobody would remove it for an hour.
    fn retract(&mut self, now: Time, key: Key) {
        let own = self.database.get(&key).filter(|entry| entry.arrival == Arrival::Originated);
        match own.map(|entry| entry.installed + HEAD_START) {
            Some(allowed) if now < allowed && !self.stopping => {
                self.origin.deferred.insert((allowed, key));
            }
            _ => self.flush(now, key),
        }
    }

    /// Makes the database say `body` for one of our LSAs, as soon as that is allowed.
    fn assert(&mut self, now: Time, key: Key, body: Vec<u8>) {
        let options = if key.area().is_some_and(|area| self.is_stub(area)) { 0 } else { OPTION_E };
        let mut sequence = FIRST_SEQUENCE;
        if let Some(entry) = self.database.get(&key) {
            let (held, is_ours) = (entry.header(now), entry.arrival == Arrival::Originated);
            if is_ours && held.age < REFRESH_AGE && held.options == options && *entry.body == *body
            {
                return;
            }
            // One that came back from an earlier life may be outdone sooner, but not at once: another
            // router with our id would do the same, without end.
            let timers = self.config.timers;
            let allowed =
                entry.installed + if is_ours { timers.lsa_interval } else { timers.lsa_arrival };
            if now < allowed && !entry.is_unheard {
                self.origin.deferred.insert((allowed, key));
                return;
            } else if held.sequence == MAX_SEQUENCE {
                // §12.1.6: it is reviewed again when the flush has been acknowledged.
                return self.flush(now, key);
            }
            sequence = held.sequence + 1;
        }
        let (kind, id, router) = (key.kind as u8, key.id(), key.router());
        let header = Header { age: 0, options, kind, id, router, sequence, checksum: 0, length: 0 }
            .sealed(&body);
        let mut entry = Entry::new(now, header, body.into(), Arrival::Originated);
        entry.is_unheard = key.kind == Kind::Router
            && !self.links.values().any(|link| link.carries(key.scope) && link.has_listeners());
        self.install(now, key, entry, None);
    }

    /// Our router-LSA is about to be described to a neighbour in this area.
    pub(crate) fn note_heard(&mut self, area: AreaId) {
        let own_id = self.config.router_id;
        if let Some(entry) = self.database.get_mut(&Key::new(area, Kind::Router, own_id, own_id)) {
            entry.is_unheard = false;
        }
    }
}
