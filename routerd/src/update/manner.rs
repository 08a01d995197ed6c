//! The flags that say what an update must keep.

use std::time::Duration;

use clap::{Args, ValueEnum};
use routerd_controller::Consistency;

use crate::failure::Failure;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
enum Kind {
    /// A packet meets the old configuration or the new, never a mix
    PerPacket,
    /// So do all the packets of a flow
    PerFlow,
    /// No packet loops
    LoopFree,
    /// No packet that both configurations deliver is dropped; may go with loop-free
    DropFree,
    /// Per-packet, and the demands never overfill a link
    Bandwidth,
    /// Every rule at once
    None,
}

#[derive(Args)]
pub struct Manner {
    #[arg(
        long,
        value_name = "KIND",
        value_delimiter = ',',
        default_value = "per-packet",
        ignore_case = true
    )]
    consistency: Vec<Kind>,
    /// loop-free: wait for every change downstream, not just for those that matter
    #[arg(long)]
    tree: bool,
    /// per-flow: a flow is over after this long without a packet [default: 10s]
    #[arg(long, value_name = "TIME", value_parser = whole_seconds)]
    idle: Option<u16>,
    /// per-flow: after this long, old flows are moved anyway [default: 10m]
    #[arg(long, value_name = "TIME", value_parser = whole_seconds)]
    deadline: Option<u16>,
    /// per-flow: tell clients apart by so many bits of their address, at 2^BITS rules each [default: 4]
    #[arg(long, value_name = "BITS", value_parser = clap::value_parser!(u32).range(0..=12))]
    refine: Option<u32>,
}

fn whole_seconds(text: &str) -> Result<u16, String> {
    let time: Duration = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    let seconds = u16::try_from(time.as_secs())
        .ok()
        .filter(|&seconds| seconds > 0 && time.subsec_nanos() == 0);
    seconds.ok_or_else(|| "OpenFlow's timeouts are 1 to 65535 whole seconds".into())
}

impl Manner {
    pub fn consistency(&self) -> Result<Consistency, Failure> {
        let refuse = |why: &str| Err(Failure::BadInput(why.into()));
        let mut kinds = self.consistency.clone();
        kinds.sort_unstable();
        kinds.dedup();
        let (idle, deadline) = (self.idle.unwrap_or(10), self.deadline.unwrap_or(600));
        match kinds[..] {
            _ if self.tree && !kinds.contains(&Kind::LoopFree) => {
                refuse("--tree is for --consistency loop-free")
            }
            [Kind::PerFlow] if deadline < idle => refuse("--deadline must be at least --idle"),
            [Kind::PerFlow] => {
                Ok(Consistency::PerFlow { idle, deadline, bits: self.refine.unwrap_or(4) })
            }
            _ if self.idle.or(self.deadline).is_some() || self.refine.is_some() => {
                refuse("--idle, --deadline and --refine are for --consistency per-flow")
            }
            [Kind::PerPacket] => Ok(Consistency::PerPacket),
            [Kind::LoopFree] | [Kind::LoopFree, Kind::DropFree] => {
                Ok(Consistency::LoopFree { tree: self.tree, drop_free: kinds.len() > 1 })
            }
            [Kind::DropFree] => Ok(Consistency::DropFree),
            [Kind::Bandwidth] => Ok(Consistency::Bandwidth),
            [Kind::None] => Ok(Consistency::None),
            _ => refuse(
                "only loop-free and drop-free go together; per-packet, per-flow and bandwidth include both",
            ),
        }
    }
}
