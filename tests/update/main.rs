//! `routerd update` on real switches, routerd's and Open vSwitch's, under traffic.
#![cfg(test)]

mod commands;
mod consistency;
mod recovery;
mod relay;
mod rig;
mod traffic;
