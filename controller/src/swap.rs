//! Replaces one switch's whole pipeline so that each packet meets only the old one or the new.
//!
//! Table 0 must stamp a version on packets, and every later flow must want its own. The new version
//! is written beside the old, table 0 is turned to it, and then all other versions are deleted.

use routerd_flows::{WrittenFlow, port};
use routerd_openflow::wire::{ALL_TABLES, ANY_GROUP, Fault, FlowMod, Message, NO_BUFFER};

use crate::Trouble;
use crate::conversation::Conversation;

/// The upper half of our flows' cookies. The lower is their version.
const MARK: u64 = 0x7377_6170 << 32;
const MARK_BITS: u64 = u64::MAX << 32;
const ADD: u8 = 0;
const DELETE: u8 = 3;

pub struct Swap {
    conversation: Conversation,
    /// The barrier that ends the running stage.
    stage: Option<(u32, Stage)>,
    fault: Option<Fault>,
}

enum Stage {
    Preparing { version: u32, entrance: Vec<WrittenFlow> },
    Turning { version: u32 },
    Clearing,
}

impl Swap {
    pub fn open() -> Self {
        Self { conversation: Conversation::open(), stage: None, fault: None }
    }

    /// The bytes to send.
    pub fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.conversation.output)
    }

    pub fn is_busy(&self) -> bool {
        self.stage.is_some()
    }

    /// It must not be busy, and the switch must not have this version.
    pub fn begin(&mut self, version: u32, flows: &[WrittenFlow]) {
        let entrance = flows.iter().filter(|flow| flow.table == 0).cloned().collect();
        flows.iter().filter(|flow| flow.table > 0).for_each(|flow| self.add(version, flow));
        self.enter(Stage::Preparing { version, entrance });
    }

    /// Deletes every version.
    pub fn withdraw(&mut self) {
        self.delete(0, 0);
        self.enter(Stage::Clearing);
    }

    fn enter(&mut self, stage: Stage) {
        self.stage = Some((self.conversation.send(Message::BarrierRequest(())), stage));
    }

    fn add(&mut self, version: u32, flow: &WrittenFlow) {
        self.conversation.send(Message::FlowMod(FlowMod {
            table_id: flow.table,
            priority: flow.priority,
            matches: flow.matches,
            instructions: flow.instructions.clone(),
            ..flow_mod(ADD, version)
        }));
    }

    /// The flows whose versions have these bits.
    fn delete(&mut self, bits: u32, mask: u32) {
        let cookie_mask = MARK_BITS | u64::from(mask);
        self.conversation.send(Message::FlowMod(FlowMod {
            cookie_mask,
            table_id: ALL_TABLES,
            ..flow_mod(DELETE, bits & mask)
        }));
    }

    /// Once a swap is over, tells how it went. If the switch refuses a later table's flow, the old
    /// pipeline stays. After the outer error, the connection is of no use.
    pub fn receive(&mut self, bytes: &[u8]) -> Result<Option<Result<(), Trouble>>, Trouble> {
        let mut outcome = None;
        for (header, message) in self.conversation.receive(bytes)? {
            match message {
                Ok(Message::Error(error)) => {
                    _ = self.fault.get_or_insert(Fault(error.kind, error.code))
                }
                Ok(Message::BarrierReply(())) => {
                    match self.stage.take_if(|(barrier, _)| *barrier == header.xid) {
                        Some((_, Stage::Clearing)) => {
                            outcome = Some(self.fault.take().map_or(Ok(()), |it| Err(it.into())))
                        }
                        Some((_, Stage::Preparing { version, .. })) if self.fault.is_some() => {
                            self.delete(version, u32::MAX);
                            self.enter(Stage::Clearing);
                        }
                        Some((_, Stage::Preparing { version, entrance })) => {
                            entrance.iter().for_each(|flow| self.add(version, flow));
                            self.enter(Stage::Turning { version });
                        }
                        Some((_, Stage::Turning { version })) => {
                            // Any other version differs in some bit, even one that a dead process left.
                            if self.fault.is_none() {
                                (0..u32::BITS).for_each(|bit| self.delete(!version, 1 << bit));
                            }
                            self.enter(Stage::Clearing);
                        }
                        None => {}
                    }
                }
                Ok(_) | Err(_) => {}
            }
        }
        Ok(outcome)
    }
}

fn flow_mod(command: u8, version: u32) -> FlowMod {
    let cookie = MARK | u64::from(version);
    FlowMod {
        cookie,
        command,
        buffer_id: NO_BUFFER,
        out_port: port::ANY,
        out_group: ANY_GROUP,
        ..FlowMod::default()
    }
}
