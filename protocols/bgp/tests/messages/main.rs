//! Messages that are put together by hand from the RFCs.
#![cfg(test)]

mod decision;
mod rig;
mod sessions;
mod updates;
