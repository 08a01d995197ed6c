use std::net::IpAddr;
use std::rc::Rc;

use ipnet::IpNet;
use routerd_config::Source;
use serde::{Deserialize, Serialize};

use crate::{PrefixMap, entries_after};

/// An active route that an instance may advertise.
///
/// Nothing turns it into an offer, and it lacks the distance and the next hops to make one:
///
/// ```compile_fail,E0277
/// fn feed_back(export: routerd_ribmgr::Export) -> routerd_ribmgr::Offer {
///     export.into()
/// }
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Export {
    /// The instance's own best route won selection. Only FIB-aware instances are told.
    Own,
    /// Another source's route won, and enters with this metric and tag.
    Redistributed {
        source: Source,
        metric: u32,
        tag: u32,
        /// Where its packets go, if that is one neighbour and the instance has asked to know.
        gateway: Option<IpAddr>,
    },
}

/// One step of the stream that fills a RIBout.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RibOutUpdate {
    /// The whole RIBout follows. What is held stays until then, so neighbours notice nothing.
    Begin,
    Route(IpNet, Option<Export>),
    /// What was not repeated since `Begin` has gone.
    Complete,
}

/// An instance's copy of what the RIB manager lets it advertise.
#[derive(Default)]
pub struct RibOut {
    /// Those that are not `redistributed` are the instance's own, and take no room for a value.
    prefixes: PrefixMap<()>,
    redistributed: PrefixMap<Rc<Export>>,
    /// Those that have not been repeated since the last `Begin`.
    unconfirmed: PrefixMap<()>,
    /// Successive prefixes mostly have the same export, and then share it.
    last: Option<Rc<Export>>,
}

impl RibOut {
    /// Applies an update, and reports each prefix whose export it changed.
    pub fn apply(&mut self, update: &RibOutUpdate, mut changed: impl FnMut(IpNet)) {
        match update {
            RibOutUpdate::Begin => self.unconfirmed = self.prefixes.clone(),
            RibOutUpdate::Route(prefix, export) => {
                self.unconfirmed.remove(prefix);
                if self.get(*prefix) != export.as_ref() {
                    self.set(*prefix, export.as_ref());
                    changed(*prefix);
                }
            }
            RibOutUpdate::Complete => {
                for prefix in std::mem::take(&mut self.unconfirmed).keys() {
                    self.set(prefix, None);
                    changed(prefix);
                }
            }
        }
    }

    fn set(&mut self, prefix: IpNet, export: Option<&Export>) {
        match export {
            Some(_) => self.prefixes.insert(prefix, ()),
            None => self.prefixes.remove(&prefix),
        };
        match export.filter(|it| **it != Export::Own) {
            Some(export) => {
                self.last.take_if(|last| **last != *export);
                self.redistributed.insert(
                    prefix,
                    self.last.get_or_insert_with(|| Rc::new(export.clone())).clone(),
                )
            }
            None => self.redistributed.remove(&prefix),
        };
    }

    pub fn get(&self, prefix: IpNet) -> Option<&Export> {
        self.prefixes.get(&prefix).map(|()| self.of_known(prefix))
    }

    /// Each prefix after `prefix` with its export; all of them if there is none.
    pub fn after(&self, prefix: Option<IpNet>) -> impl Iterator<Item = (IpNet, &Export)> {
        entries_after(&self.prefixes, prefix).map(|(prefix, ())| (prefix, self.of_known(prefix)))
    }

    fn of_known(&self, prefix: IpNet) -> &Export {
        self.redistributed.get(&prefix).map_or(&Export::Own, |export| export)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeated_stream_changes_only_what_differs() {
        let [kept, gone] = ["10.1.0.0/16", "10.2.0.0/16"].map(|text| text.parse().unwrap());
        let own = |prefix| RibOutUpdate::Route(prefix, Some(Export::Own));
        let mut rib_out = RibOut::default();
        let mut changed = Vec::new();
        for update in [own(kept), own(gone), RibOutUpdate::Begin, own(kept), RibOutUpdate::Complete]
        {
            rib_out.apply(&update, |prefix| changed.push(prefix));
        }
        assert_eq!(changed, [kept, gone, gone]);
        assert_eq!(rib_out.after(None).collect::<Vec<_>>(), [(kept, &Export::Own)]);
    }
}
