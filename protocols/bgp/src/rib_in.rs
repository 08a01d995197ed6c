//! Every neighbour's routes, by prefix.
//!
//! Most prefixes have the very same routes as several others. They share one list of them, and take
//! four bytes each.

use std::hash::{BuildHasher, Hash, Hasher};
use std::rc::Rc;

use hashbrown::HashTable;
use ipnet::IpNet;
use routerd_ribmgr::{PrefixMap, entries_after};
use rustc_hash::FxBuildHasher;
use smallvec::SmallVec;

use crate::{Path, Speaker, Standing};

#[derive(Clone)]
pub struct Route {
    pub from: Rc<Speaker>,
    /// Kept so that a new policy needs no help from the neighbour.
    pub received: Rc<Path>,
    pub accepted: Option<Rc<Path>>,
    /// Absent, it takes no part in the decision.
    pub standing: Option<Standing>,
}

impl Route {
    pub fn is_used(&self) -> bool {
        self.standing.is_some_and(Standing::is_used)
    }

    /// Equal paths are one allocation, so their addresses tell.
    fn identity(&self) -> impl Hash + Eq {
        let accepted = self.accepted.as_ref().map(Rc::as_ptr);
        (
            Rc::as_ptr(&self.from),
            Rc::as_ptr(&self.received),
            accepted,
            self.standing.map(|it| it as u8),
        )
    }
}

impl PartialEq for Route {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

fn hash(routes: &[Route]) -> u64 {
    let mut hasher = FxBuildHasher.build_hasher();
    routes.iter().for_each(|route| route.identity().hash(&mut hasher));
    hasher.finish()
}

#[derive(Default)]
pub struct RibIn {
    places: PrefixMap<u32>,
    lists: Vec<SmallVec<[Route; 1]>>,
    /// How many prefixes have each list.
    users: Vec<u32>,
    by_content: HashTable<u32>,
    free: Vec<u32>,
}

impl RibIn {
    pub fn routes(&self, prefix: IpNet) -> &[Route] {
        self.places.get(&prefix).map_or(&[], |&place| &self.lists[place as usize])
    }

    /// Each prefix after `prefix` with its routes; all of them if there is none.
    pub fn after(&self, prefix: Option<IpNet>) -> impl Iterator<Item = (IpNet, &[Route])> {
        entries_after(&self.places, prefix)
            .map(|(prefix, &place)| (prefix, &self.lists[place as usize][..]))
    }

    pub fn store(&mut self, prefix: IpNet, routes: &[Route]) {
        let old = match (!routes.is_empty()).then(|| self.hold(routes)) {
            Some(place) => self.places.insert(prefix, place),
            None => self.places.remove(&prefix),
        };
        old.into_iter().for_each(|place| self.release(place));
    }

    fn hold(&mut self, routes: &[Route]) -> u32 {
        let Self { lists, users, by_content, free, .. } = self;
        let entry = by_content.entry(
            hash(routes),
            |&it| lists[it as usize][..] == *routes,
            |&it| hash(&lists[it as usize]),
        );
        let place = entry.or_insert_with(|| {
            let place = free.pop().unwrap_or_else(|| {
                lists.push(SmallVec::new());
                users.push(0);
                lists.len() as u32 - 1
            });
            // Collecting would round the capacity up.
            lists[place as usize].reserve_exact(routes.len());
            lists[place as usize].extend(routes.iter().cloned());
            place
        });
        users[*place.get() as usize] += 1;
        *place.get()
    }

    fn release(&mut self, place: u32) {
        self.users[place as usize] -= 1;
        if self.users[place as usize] == 0 {
            let routes = std::mem::take(&mut self.lists[place as usize]);
            drop(
                self.by_content
                    .find_entry(hash(&routes), |&it| it == place)
                    .map(|entry| entry.remove()),
            );
            self.free.push(place);
        }
    }
}
