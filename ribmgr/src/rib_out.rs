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
    /// With each export, whether it has been confirmed since the last `Begin`.
    exports: PrefixMap<(Rc<Export>, bool)>,
    /// Successive prefixes mostly have the same export, and then share it.
    last: Option<Rc<Export>>,
}

impl RibOut {
    /// Applies an update, and reports each prefix whose export it changed.
    pub fn apply(&mut self, update: &RibOutUpdate, mut changed: impl FnMut(IpNet)) {
        match update {
            RibOutUpdate::Begin => self.exports.values_mut().for_each(|entry| entry.1 = false),
            RibOutUpdate::Route(prefix, export) => {
                let old = match export {
                    Some(export) => {
                        self.last.take_if(|last| **last != *export);
                        let shared = self.last.get_or_insert_with(|| Rc::new(export.clone()));
                        self.exports.insert(*prefix, (shared.clone(), true))
                    }
                    None => self.exports.remove(prefix),
                };
                if old.as_ref().map(|(old, _)| &**old) != export.as_ref() {
                    changed(*prefix);
                }
            }
            RibOutUpdate::Complete => self.exports.retain(|prefix, &(_, confirmed)| {
                if !confirmed {
                    changed(prefix);
                }
                confirmed
            }),
        }
    }

    pub fn get(&self, prefix: IpNet) -> Option<&Export> {
        self.exports.get(&prefix).map(|(export, _)| &**export)
    }

    /// Each prefix after `prefix` with its export; all of them if there is none.
    pub fn after(&self, prefix: Option<IpNet>) -> impl Iterator<Item = (IpNet, &Export)> {
        entries_after(&self.exports, prefix).map(|(prefix, (export, _))| (prefix, &**export))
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
