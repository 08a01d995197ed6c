use ipnet::IpNet;
use smallvec::SmallVec;

use crate::{PrefixMap, entries_after};

/// A vector instance's routes as its neighbours told them: one `R` for each prefix and neighbour.
///
/// Every neighbour's route is kept, so the next best is at hand when the best goes. They are
/// ordered by neighbour, so nothing can depend on which came first.
pub struct RibIn<N, R> {
    routes: PrefixMap<SmallVec<[(N, R); 1]>>,
    len: usize,
}

impl<N, R> Default for RibIn<N, R> {
    fn default() -> Self {
        Self { routes: PrefixMap::new(), len: 0 }
    }
}

impl<N: Ord, R> RibIn<N, R> {
    /// Returns the route that this one replaces.
    pub fn insert(&mut self, prefix: IpNet, neighbor: N, route: R) -> Option<R> {
        let routes = self.routes.entry(prefix).or_default();
        match routes.binary_search_by(|(other, _)| other.cmp(&neighbor)) {
            Ok(at) => Some(std::mem::replace(&mut routes[at].1, route)),
            Err(at) => {
                routes.insert(at, (neighbor, route));
                self.len += 1;
                None
            }
        }
    }

    pub fn remove(&mut self, prefix: IpNet, neighbor: &N) -> Option<R> {
        let routes = self.routes.get_mut(&prefix)?;
        let at = routes.binary_search_by(|(other, _)| other.cmp(neighbor)).ok()?;
        let (_, route) = routes.remove(at);
        self.len -= 1;
        if routes.is_empty() {
            self.routes.remove(&prefix);
        }
        Some(route)
    }

    /// How many routes it holds, over all neighbours.
    pub fn route_count(&self) -> usize {
        self.len
    }

    pub fn routes(&self, prefix: IpNet) -> &[(N, R)] {
        self.routes.get(&prefix).map_or(&[], |routes| routes)
    }

    /// Each prefix after `prefix` with its routes; all of them if there is none.
    pub fn after(&self, prefix: Option<IpNet>) -> impl Iterator<Item = (IpNet, &[(N, R)])> {
        entries_after(&self.routes, prefix).map(|(prefix, routes)| (prefix, &routes[..]))
    }
}
