//! The conversation with one switch: become its master, read its rules, and write others.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use routerd_flows::{Action, port};
use routerd_openflow::wire::{
    ALL_TABLES, ANY_GROUP, Fault, FlowFilter, FlowStats, GroupMod, Header, MORE, Message,
    Multipart, Reply, Request, Role,
};

use crate::conversation::Conversation;
use crate::rule::{Place, Rule, STEERING, Table, Ways};
use crate::wire;

/// Groups from here up are ours.
const FIRST_GROUP: u32 = 0x7000_0000;
const MASTER: u32 = 2;
const SELECT: u8 = 1;
const ADD_GROUP: u16 = 0;
const DELETE_GROUP: u16 = 2;
const MAX_FLOWS: usize = 10_000_000;

#[derive(Debug, PartialEq, Eq)]
pub enum News {
    /// The rules that it had when this session became its master.
    Read(Table),
    /// All that was sent before the barrier with this number is done.
    Barrier(u32),
    /// How many timed rules are left.
    Timed(usize),
}

#[derive(Debug, PartialEq, Eq)]
pub enum Trouble {
    /// A later update, or another controller, is the switch's master.
    Superseded,
    Full,
    Refused(Fault),
    /// Trying again would not help.
    Unusable(String),
}

impl fmt::Display for Trouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Superseded => f.write_str("another controller has taken it over"),
            Self::Full => f.write_str("its table is full"),
            Self::Refused(Fault::BAD_OUT_PORT) => {
                f.write_str("it lacks a port that a flow sends to")
            }
            Self::Refused(Fault::BAD_FLOW_TABLE) => f.write_str(
                "it has no second table; a routerd agent needs the mode \"xdp\" or \"af-xdp\"",
            ),
            Self::Refused(Fault(kind, code)) => {
                write!(f, "it refused a message with OpenFlow error {kind}, code {code}")
            }
            Self::Unusable(why) => f.write_str(why),
        }
    }
}

impl From<Fault> for Trouble {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::IS_SLAVE | Fault::STALE_ROLE => Self::Superseded,
            Fault::TABLE_FULL => Self::Full,
            Fault::INCOMPATIBLE => Self::Unusable("it does not speak OpenFlow 1.3".into()),
            fault => Self::Refused(fault),
        }
    }
}

pub struct Session {
    conversation: Conversation,
    /// Our groups by their ways.
    groups: BTreeMap<Ways, u32>,
    last_group: u32,
    /// The parts of a reply so far.
    flows: Vec<FlowStats>,
    is_read: bool,
}

impl Session {
    /// Of two sessions with a switch, that of the higher generation shuts the other out. So nothing
    /// that a dead update has sent can take effect after the rules have been read.
    pub fn open(generation_id: u64) -> Self {
        let mut session = Self {
            conversation: Conversation::open(),
            groups: BTreeMap::new(),
            last_group: FIRST_GROUP,
            flows: Vec::new(),
            is_read: false,
        };
        session.send(Message::RoleRequest(Role { role: MASTER, generation_id }));
        session.send(Message::BarrierRequest(()));
        session.request(Request::Groups(()));
        session.request_flows(ALL_TABLES);
        session
    }

    fn send(&mut self, message: Message) -> u32 {
        self.conversation.send(message)
    }

    fn request(&mut self, body: Request) {
        self.send(Message::MultipartRequest(Multipart { flags: 0, body }));
    }

    fn request_flows(&mut self, table_id: u8) {
        let filter = FlowFilter {
            table_id,
            out_port: port::ANY,
            out_group: ANY_GROUP,
            ..FlowFilter::default()
        };
        self.request(Request::Flows(filter));
    }

    /// The bytes to send.
    pub fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.conversation.output)
    }

    pub fn write(&mut self, place: &Place, rule: Option<&Rule>) {
        let group =
            rule.map(Rule::ways).filter(|ways| ways.len() > 1).map(|ways| self.group(ways.into()));
        self.send(Message::FlowMod(wire::flow_mod(place, rule, group)));
    }

    /// A group never changes, so a rule goes from one split to another in a single step.
    fn group(&mut self, ways: Ways) -> u32 {
        if let Some(&id) = self.groups.get(&ways) {
            return id;
        }
        self.last_group = self.last_group.wrapping_add(1);
        let (group_id, buckets) = (self.last_group, wire::buckets(&ways));
        self.send(Message::GroupMod(GroupMod {
            command: ADD_GROUP,
            kind: SELECT,
            group_id,
            buckets,
        }));
        self.barrier();
        self.groups.insert(ways, group_id);
        group_id
    }

    /// Returns its number.
    pub fn barrier(&mut self) -> u32 {
        self.send(Message::BarrierRequest(()))
    }

    /// Draws [`News::Timed`].
    pub fn count_timed(&mut self) {
        self.request_flows(STEERING);
    }

    /// Deletes the groups that a table does not use. The switch must have that table by now.
    pub fn keep_groups_of(&mut self, table: &Table) {
        let used: BTreeSet<_> = table.values().map(Rule::ways).collect();
        let unused: Vec<_> =
            self.groups.extract_if(.., |ways, _| !used.contains(&ways[..])).collect();
        for (_, group_id) in unused {
            self.send(Message::GroupMod(GroupMod {
                command: DELETE_GROUP,
                group_id,
                ..GroupMod::default()
            }));
        }
    }

    pub fn receive(&mut self, bytes: &[u8]) -> Result<Vec<News>, Trouble> {
        let messages = self.conversation.receive(bytes)?.into_iter();
        messages.filter_map(|(header, message)| self.hear(&header, message).transpose()).collect()
    }

    fn hear(
        &mut self,
        header: &Header,
        message: Result<Message, Fault>,
    ) -> Result<Option<News>, Trouble> {
        const MULTIPART_REPLY: u8 = 19;
        match message {
            Ok(Message::BarrierReply(())) => return Ok(Some(News::Barrier(header.xid))),
            Ok(Message::Error(error)) => return Err(Fault(error.kind, error.code).into()),
            Ok(Message::MultipartReply(Multipart { body: Reply::Groups(groups), .. })) => {
                for group in groups.iter().filter(|group| group.group_id >= FIRST_GROUP) {
                    self.last_group = self.last_group.max(group.group_id);
                    self.groups
                        .extend(wire::ways(&group.buckets).map(|ways| (ways, group.group_id)));
                }
            }
            Ok(Message::MultipartReply(Multipart { flags, body: Reply::Flows(flows) })) => {
                self.flows.extend(flows);
                if self.flows.len() > MAX_FLOWS {
                    return Err(Trouble::Unusable(format!("it has more than {MAX_FLOWS} flows")));
                } else if flags & MORE == 0 {
                    return self.read_flows().map(Some);
                }
            }
            Err(_) if header.kind == MULTIPART_REPLY => {
                return Err(Trouble::Unusable(
                    "it has flows or groups of another controller; delete those first".into(),
                ));
            }
            Ok(_) | Err(_) => {}
        }
        Ok(None)
    }

    fn read_flows(&mut self) -> Result<News, Trouble> {
        let flows = std::mem::take(&mut self.flows);
        if std::mem::replace(&mut self.is_read, true) {
            return Ok(News::Timed(flows.iter().filter(|flow| flow.idle_timeout != 0).count()));
        }
        let by_id: BTreeMap<u32, &Ways> =
            self.groups.iter().map(|(ways, id)| (*id, ways)).collect();
        let mut table = Table::new();
        for flow in flows {
            let place =
                Place { table: flow.table_id, priority: flow.priority, matches: flow.matches };
            let is_default = place
                == Place { table: STEERING, priority: 0, matches: Default::default() }
                && !flow.instructions.actions().any(|action| matches!(action, Action::Group(_)));
            match wire::rule(&flow, |id| by_id.get(&id).copied().cloned()) {
                Some(rule) => _ = table.insert(place, rule),
                // Switches come with one of their own, which ours replaces.
                None if is_default => {}
                None => {
                    let flow = wire::describe(&place, None);
                    return Err(Trouble::Unusable(format!(
                        "it has a flow of another controller, {flow}; delete that first"
                    )));
                }
            }
        }
        Ok(News::Read(table))
    }
}
