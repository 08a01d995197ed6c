//! Finds the flow of highest priority for a packet, by tuple-space search.
//!
//! A lookup probes one hash table for each mask, in order of their best priority, until none can win.
//! A flow may lodge in the table of a looser mask than its own if nothing there hashes alike, so
//! masks that differ in a few bits mostly share a table.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashTable;

use crate::{Flow, Key, Match};

const MIX: u128 = 0x9e37_79b9_7f4a_7c15;

#[derive(Clone, Default)]
pub struct Classifier {
    tuples: Vec<Tuple>,
}

#[derive(Clone)]
struct Tuple {
    top_priority: u16,
    /// The halves of lanes that the mask touches, by number, and their part of it.
    words: Vec<(usize, u64)>,
    members: HashTable<Member>,
    mask: Key,
    /// How many flows have each priority.
    priorities: BTreeMap<u16, usize>,
}

/// The hash spares a visit to a flow that is not the one.
type Member = (u64, Arc<Flow>);

#[inline]
fn words(key: &Key) -> [u64; 10] {
    std::array::from_fn(|word| (key.0[word / 2] >> (word % 2 * 64)) as u64)
}

impl Tuple {
    fn new(mask: Key) -> Self {
        let words = words(&mask).into_iter().enumerate().filter(|(_, bits)| *bits != 0).collect();
        Self {
            top_priority: 0,
            words,
            members: HashTable::new(),
            mask,
            priorities: BTreeMap::new(),
        }
    }

    #[inline]
    fn hash(&self, words: &[u64; 10]) -> u64 {
        self.words.iter().fold(MIX as u64, |hash, &(word, mask)| {
            let product = u128::from(hash ^ words[word] & mask) * MIX;
            product as u64 ^ (product >> 64) as u64
        })
    }

    fn is_within(&self, mask: &Key) -> bool {
        self.mask & *mask == self.mask
    }

    fn accepts(&self, matches: &Match) -> bool {
        self.mask == *matches.mask()
            || self.is_within(matches.mask()) && self.like(matches).next().is_none()
    }

    /// The members that hash as this match does.
    fn like(&self, matches: &Match) -> impl Iterator<Item = &Arc<Flow>> {
        let hash = self.hash(&words(matches.value()));
        self.members.iter_hash(hash).filter(move |(other, _)| *other == hash).map(|(_, flow)| flow)
    }

    fn add(&mut self, flow: Arc<Flow>) {
        let hash = self.hash(&words(flow.matches.value()));
        *self.priorities.entry(flow.priority).or_default() += 1;
        self.top_priority = self.top_priority.max(flow.priority);
        self.members.insert_unique(hash, (hash, flow), |(hash, _)| *hash);
    }

    fn remove(&mut self, flow: &Flow) -> bool {
        let hash = self.hash(&words(flow.matches.value()));
        let Ok(found) = self.members.find_entry(hash, |(_, other)| other.id == flow.id) else {
            return false;
        };
        found.remove();
        if *self.priorities.entry(flow.priority).and_modify(|count| *count -= 1).or_default() == 0 {
            self.priorities.remove(&flow.priority);
        }
        self.top_priority = self.priorities.last_key_value().map_or(0, |(&top, _)| top);
        true
    }

    /// Takes over the flows of a stricter tuple, if it has room for every one.
    fn absorb(&mut self, other: &Self) -> bool {
        if !self.is_within(&other.mask) {
            return false;
        }
        let flows = || other.members.iter().map(|(_, flow)| flow);
        let taken = flows()
            .take_while(|&flow| {
                let fits = self.accepts(&flow.matches);
                if fits {
                    self.add(flow.clone());
                }
                fits
            })
            .count();
        let took_all = taken == other.members.len();
        if !took_all {
            flows().take(taken).for_each(|flow| _ = self.remove(flow));
        }
        took_all
    }
}

impl Classifier {
    pub fn insert(&mut self, flow: Arc<Flow>) {
        let hosts = self.tuples.iter_mut().filter(|tuple| tuple.accepts(&flow.matches));
        match hosts.max_by_key(|tuple| tuple.members.len()) {
            Some(tuple) => tuple.add(flow),
            None => {
                let mut tuple = Tuple::new(*flow.matches.mask());
                tuple.add(flow);
                self.tuples.retain(|other| !tuple.absorb(other));
                self.tuples.push(tuple);
            }
        }
        self.tidy();
    }

    pub fn remove(&mut self, flow: &Flow) {
        let mut hosts = self.tuples.iter_mut().filter(|tuple| tuple.is_within(flow.matches.mask()));
        if hosts.any(|tuple| tuple.remove(flow)) {
            self.tidy();
        }
    }

    /// At most one tuple is out of order, so this takes linear time.
    fn tidy(&mut self) {
        self.tuples.retain(|tuple| !tuple.members.is_empty());
        self.tuples.sort_by_key(|tuple| Reverse(tuple.top_priority));
    }

    /// OpenFlow leaves a tie of priorities open. Here it goes by the match, never by age.
    #[inline]
    pub fn lookup(&self, key: &Key) -> Option<&Flow> {
        let (words, mut best) = (words(key), None::<&Flow>);
        for tuple in &self.tuples {
            if best.is_some_and(|best| best.priority > tuple.top_priority) {
                break;
            }
            let hash = tuple.hash(&words);
            // Most probes find nothing, and `find` says so far sooner than an iterator.
            if tuple.members.find(hash, |(other, _)| *other == hash).is_none() {
                continue;
            }
            for (_, flow) in tuple.members.iter_hash(hash).filter(|(other, _)| *other == hash) {
                if flow.matches.takes(key)
                    && best.is_none_or(|best| {
                        (flow.priority, &flow.matches) > (best.priority, &best.matches)
                    })
                {
                    best = Some(flow);
                }
            }
        }
        best
    }

    /// The flows with exactly this match, whatever their priority.
    pub(crate) fn same_as<'a>(&'a self, matches: &'a Match) -> impl Iterator<Item = &'a Arc<Flow>> {
        let hosts = self.tuples.iter().filter(|tuple| tuple.is_within(matches.mask()));
        hosts.flat_map(|tuple| tuple.like(matches)).filter(|flow| flow.matches == *matches)
    }

    pub(crate) fn flows(&self) -> impl Iterator<Item = &Arc<Flow>> {
        self.tuples.iter().flat_map(|tuple| &tuple.members).map(|(_, flow)| flow)
    }
}
