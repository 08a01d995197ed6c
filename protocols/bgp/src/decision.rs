//! The decision process of RFC 4271 §9.1.2.
//!
//! Each step removes routes from the whole set, so no route's age or place plays a part. Comparing
//! routes in pairs would not do: MED orders only those from one AS, and is not transitive.

use std::cmp::Reverse;
use std::net::{IpAddr, Ipv4Addr};

use smallvec::SmallVec;

use crate::Path;

/// A neighbour, as one session knows it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Speaker {
    pub address: IpAddr,
    pub router_id: Ipv4Addr,
    pub is_external: bool,
    /// The interface that it is on, unless it is further away.
    pub ifindex: Option<u32>,
}

/// An accepted route whose next hop can be reached.
#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    pub from: &'a Speaker,
    pub path: &'a Path,
    /// Of the route to its next hop.
    pub cost: u32,
}

/// How a route fared: chosen, or the step that removed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Best,
    /// It shares the traffic with the best.
    Multipath,
    LocalPreference,
    AsPath,
    Origin,
    Med,
    Internal,
    Cost,
    RouterId,
    ClusterList,
    Address,
}

impl Standing {
    pub fn is_used(self) -> bool {
        matches!(self, Self::Best | Self::Multipath)
    }

    pub(crate) fn reason(self) -> &'static str {
        match self {
            Self::Best => "it is the best",
            Self::Multipath => "it is as good as the best, and shares the traffic",
            Self::LocalPreference => "another has a higher local preference",
            Self::AsPath => "another has a shorter AS path",
            Self::Origin => "another has a better origin",
            Self::Med => "another from the same AS has a lower MED",
            Self::Internal => "another is from an external neighbour",
            Self::Cost => "another's next hop is nearer",
            Self::RouterId => "another is from a lower router id",
            Self::ClusterList => "another has passed fewer reflectors",
            Self::Address => "another is from a lower address",
        }
    }
}

impl Candidate<'_> {
    fn merit(&self) -> (Reverse<u32>, usize, crate::path::Origin) {
        let traits = &self.path.traits;
        (Reverse(traits.local_preference), traits.as_path.length(), self.path.origin)
    }

    /// The AS within which its MED counts, and that MED. A missing one is the lowest.
    fn med(&self) -> (Option<u32>, u32) {
        (self.path.traits.as_path.first(), self.path.traits.med.unwrap_or(0))
    }

    fn nearness(&self) -> (bool, u32) {
        (!self.from.is_external, self.cost)
    }

    /// RFC 4456 §9.
    fn tie_break(&self) -> (Ipv4Addr, usize, IpAddr) {
        let id = self.path.originator.unwrap_or(self.from.router_id);
        (id, self.path.extras().clusters.len(), self.from.address)
    }

    /// Whether `other` is never the best while this one is there, whatever else is among `field`.
    pub fn excludes<'a>(
        &self,
        other: &Self,
        mut field: impl Iterator<Item = Candidate<'a>>,
    ) -> bool {
        let ((own_as, own_med), (other_as, other_med)) = (self.med(), other.med());
        if self.merit() != other.merit() {
            return self.merit() < other.merit();
        } else if own_as == other_as && own_med != other_med {
            return own_med < other_med;
        }
        // A lower MED from our AS could remove this one, and then lose to the other.
        let undercuts = |it: Candidate<'_>| {
            it.merit() == self.merit() && it.med().0 == own_as && it.med().1 < own_med
        };
        (self.nearness(), self.tie_break()) < (other.nearness(), other.tie_break())
            && (own_as == other_as || !field.any(undercuts))
    }
}

/// The standing of each candidate. Up to `multipath` are used, of those that tie on the IGP's cost.
pub fn decide(candidates: &[Candidate<'_>], multipath: u8) -> SmallVec<[Standing; 8]> {
    let mut standings = SmallVec::from_elem(Standing::Best, candidates.len());
    if candidates.len() < 2 {
        return standings;
    }
    let mut field =
        Field { candidates, left: (0..candidates.len()).collect(), standings: &mut standings };
    field.keep_least(Standing::LocalPreference, |it| it.merit().0);
    field.keep_least(Standing::AsPath, |it| it.merit().1);
    field.keep_least(Standing::Origin, |it| it.merit().2);
    field.keep_least_meds();
    field.keep_least(Standing::Internal, |it| it.nearness().0);
    field.keep_least(Standing::Cost, |it| it.nearness().1);
    let mut left = field.left;
    left.sort_unstable_by_key(|&place| candidates[place].tie_break());
    let best = candidates[left[0]].tie_break();
    for (rank, &place) in left.iter().enumerate().skip(1) {
        standings[place] = match candidates[place].tie_break() {
            _ if rank < multipath.into() => Standing::Multipath,
            (id, ..) if id != best.0 => Standing::RouterId,
            (_, clusters, _) if clusters != best.1 => Standing::ClusterList,
            _ => Standing::Address,
        };
    }
    standings
}

struct Field<'a> {
    candidates: &'a [Candidate<'a>],
    left: SmallVec<[usize; 8]>,
    standings: &'a mut [Standing],
}

impl Field<'_> {
    fn keep(&mut self, step: Standing, mut stays: impl FnMut(&Candidate<'_>) -> bool) {
        self.left.retain(|&mut place| {
            let stays = stays(&self.candidates[place]);
            if !stays {
                self.standings[place] = step;
            }
            stays
        });
    }

    fn keep_least<K: Ord>(&mut self, step: Standing, key: impl Fn(&Candidate<'_>) -> K) {
        let least = self.left.iter().map(|&place| key(&self.candidates[place])).min();
        self.keep(step, |candidate| Some(key(candidate)) == least);
    }

    fn keep_least_meds(&mut self) {
        self.left.sort_unstable_by_key(|&place| self.candidates[place].med());
        let mut least = None;
        self.keep(Standing::Med, |candidate| {
            let med = candidate.med();
            least.take_if(|(number, _)| *number != med.0);
            *least.get_or_insert(med) == med
        });
    }
}
