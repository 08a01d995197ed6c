//! One routerd on a real kernel. What is checked is the kernel's table, not our report of it.
#![cfg(test)]

mod commands;
mod failover;
mod kernel;
mod monitoring;
mod privileges;
mod processes;
mod reload;
mod rig;
mod trial;
